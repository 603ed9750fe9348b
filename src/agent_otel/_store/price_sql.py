"""Writes prices as SQL, so that the database can sum and sort by a cost that is not stored."""

import functools
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from agent_otel._db.database import marks
from agent_otel._model.price import Price, Tier
from agent_otel._model.usage import Usage
from agent_otel._store.tables import USAGE_COLUMNS


class Sql(NamedTuple):
    """An expression and its parameters."""

    text: str
    values: tuple[object, ...] = ()


Leaves = Mapping[tuple[object, ...], "Sql"]


@functools.lru_cache(maxsize=1024)
def cost_at(price: Price) -> Sql:
    """The cost of a row of sums. All its calls must be in one tier."""
    first, *higher = price.tiers
    cost = _cost_in(first)
    if higher:
        cases = (f"WHEN longest_prompt > {tier.above:d} THEN {_cost_in(tier)}" for tier in reversed(higher))
        cost = f"CASE {' '.join(cases)} ELSE {cost} END"
    if price.per_request:
        cost += f" + requests * {_fraction(price.per_request)}"
    return Sql(cost)


def _cost_in(tier: Tier) -> str:
    """A cost is linear in the counts, so each count's rate is the cost of one of it alone."""
    rates = (tier.cost(Usage(**{field: 1})) for field in Usage._fields)
    terms = [f"{column} * {_fraction(rate)}" for column, rate in zip(USAGE_COLUMNS, rates, strict=True) if rate]
    return " + ".join(terms) or "0"


def _fraction(number: float) -> str:
    return f"CAST({float(number)!r} AS DOUBLE PRECISION)"  # or PostgreSQL would compute in decimals


def chosen_by(columns: Sequence[str], leaves: Leaves) -> Sql:
    """An expression that picks a leaf by the values of `columns`. It tests only those that make a difference."""
    distinct = set(leaves.values())
    if len(distinct) < 2:
        return next(iter(distinct), Sql("0"))
    by_value = defaultdict[object, dict[tuple[object, ...], Sql]](dict)
    for key, leaf in leaves.items():
        by_value[key[0]][key[1:]] = leaf
    branches = defaultdict[Sql, list[object]](list)
    for value, beneath in by_value.items():
        branches[chosen_by(columns[1:], beneath)].append(value)
    # The last branch needs no test, so it gets NULL, or else the most values.
    *tested, (last, _) = sorted(branches.items(), key=lambda branch: (None in branch[1], len(branch[1])))
    if not tested:
        return last
    text = "CASE"
    parameters: list[object] = []
    for branch, values in tested:
        if isinstance(values[0], int):  # there may be more periods than a statement can have parameters
            text += f" WHEN {columns[0]} IN ({', '.join(map(str, values))}) THEN {branch.text}"
        else:
            text += f" WHEN {columns[0]} IN ({marks(values)}) THEN {branch.text}"
            parameters += values
        parameters += branch.values
    return Sql(f"{text} ELSE {last.text} END", (*parameters, *last.values))
