"""Tokens and cost. Cost is worked out here, at query time, so that a corrected price corrects the past."""

import functools
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from agent_otel._db.database import Connection
from agent_otel._model.price import Price, Tier
from agent_otel._model.usage import Usage
from agent_otel._pricing import bundled
from agent_otel._pricing.book import PERIOD_SECONDS, PriceBook
from agent_otel._store.filters import Where
from agent_otel._store.schema import DAY_US, ENTRIES, HOUR_US, ONLY_COST, TOKEN_COLUMNS

HOUR = f"start_us / {HOUR_US}"  # as an index spells it
_PERIOD_US = PERIOD_SECONDS * 1_000_000
_PRICE_KEY = ("model", "response_model", "provider", "cost_basis")
_INDEX_ORDER = (*_PRICE_KEY, "usage_day", "team", "project", "agent")
_SUMS = ", ".join(f"SUM({column})" for column in TOKEN_COLUMNS)
Group = tuple[Any, ...]
PriceKey = tuple[str | None, str | None, str | None, int]


@dataclass(slots=True)
class Total:
    requests: int = 0
    unpriced: int = 0
    cost: float = 0
    usage: Usage = Usage()

    def add(self, other: "Total") -> None:
        self.requests += other.requests
        self.unpriced += other.unpriced
        self.cost += other.cost
        self.usage = Usage(*map(int.__add__, self.usage, other.usage))

    def as_fields(self) -> dict[str, Any]:
        """Those of `Spend`."""
        counts = {f"{field}_tokens": getattr(self.usage, field) for field in Usage._fields[:5]}
        is_unknown = self.unpriced and self.unpriced == self.requests
        return {**counts, "cost_usd": None if is_unknown else self.cost, "unpriced_requests": self.unpriced}


class Spending:
    def __init__(self, book: PriceBook) -> None:
        self._book = book

    def of_one(self, key: PriceKey, at_us: int, usage: Usage, reported: float | None) -> Total:
        price = self._price(key, at_us) if any(usage) else None
        cost = reported if price is None else price.cost(usage)
        return Total(1, cost is None, cost or 0, usage)

    def by(self, connection: Connection, where: Where, columns: Sequence[str]) -> dict[Group, Total]:
        """A day's calls to a model are summed and priced at once. Then those with another price are corrected."""
        where = where.also("usage_day IS NOT NULL")
        needed = max((_INDEX_ORDER.index(column) + 1 for column in columns if column in _INDEX_ORDER), default=0)
        grouping = list(dict.fromkeys((*_INDEX_ORDER[: max(needed, 5)], *columns)))
        positions, listed = [grouping.index(column) for column in columns], ", ".join(grouping)
        rows = connection.rows(
            f"""SELECT {listed}, MAX(input_tokens), COUNT(*), COUNT(reported_cost), COALESCE(SUM(reported_cost), 0),
            {_SUMS}
            FROM {ENTRIES} WHERE {where.sql} GROUP BY {listed}""",
            where.values,
        )
        price_on = functools.cache(lambda key, day: self._price(key, day * DAY_US))
        alike = defaultdict[tuple[Group, Price | None], list[Sequence[Any]]](list)
        to_correct = defaultdict[PriceKey, set[int]](set)  # with the prompt sizes at which the price changes
        for row in rows:
            key, longest = row[:4], row[len(grouping)]
            price = None if key[3] == ONLY_COST else price_on(key, row[4])
            alike[tuple([row[at] for at in positions]), price].append(row[len(grouping) + 1 :])
            if price is not None and (price.varies_by_hour or len(price.tiers) > 1):
                steps = (tier.above for tier in price.tiers[not price.varies_by_hour :])
                to_correct[key].update(step for step in steps if step < longest)
        totals = defaultdict[Group, Total](Total)
        for (group, price), parts in alike.items():
            totals[group].add(_priced(price, parts))
        for key, steps_seen in to_correct.items():
            if steps_seen:
                self._correct(connection, where, key, sorted(steps_seen), columns, totals)
        return dict(totals)

    def _correct(
        self,
        connection: Connection,
        where: Where,
        key: PriceKey,
        steps: list[int],
        columns: Sequence[str],
        totals: dict[Group, Total],
    ) -> None:
        for column, value in zip(_PRICE_KEY, key, strict=True):
            where = where.also(f"{column} IS NULL") if value is None else where.also(f"{column} = ?", value)
        band = " + ".join(f"CASE WHEN input_tokens > {step} THEN 1 ELSE 0 END" for step in steps)
        period_us = _PERIOD_US if steps[0] < 0 else DAY_US
        listed = ", ".join((*columns, f"start_us / {period_us}"))
        rows = connection.rows(
            f"""SELECT {listed}, MAX(input_tokens), {_SUMS} FROM {ENTRIES}
            WHERE {where.sql} AND input_tokens > {steps[0]} GROUP BY {listed}, {band}""",
            where.values,
        )
        price_at = functools.cache(lambda at_us: self._price(key, at_us))
        alike = defaultdict[tuple[Group, Tier, Tier], list[Sequence[Any]]](list)
        for row in rows:
            at_us, longest = row[len(columns)] * period_us, row[len(columns) + 1]
            assumed, actual = price_at(at_us - at_us % DAY_US), price_at(at_us)
            if assumed is not None and actual is not None:
                alike[row[: len(columns)], assumed.tiers[0], actual.tier_for(longest)].append(row[len(columns) + 2 :])
        for (group, assumed_tier, actual_tier), parts in alike.items():
            usage = Usage(*map(int, _sums(parts)))
            totals[group].cost += actual_tier.cost(usage) - assumed_tier.cost(usage)

    def _price(self, key: PriceKey, at_us: int) -> Price | None:
        """None where the reported cost applies, or none does."""
        model, response_model, provider, is_reported = key
        own = self._book.own_price(model, response_model)
        if own is not None or is_reported:
            return own
        bundled.wait(None)
        return self._book.bundled_price(model, response_model, provider, at_us * 1000)


def _priced(price: Price | None, parts: list[Sequence[Any]]) -> Total:
    """Each part has a count of requests, a count of reported costs, their sum, and the sums of the tokens."""
    requests, reports, reported, *tokens = _sums(parts)
    usage = Usage(*map(int, tokens))
    if price is None:
        return Total(requests, requests - reports, reported, usage)
    return Total(requests, 0, price.tiers[0].cost(usage) + price.per_request * requests, usage)


def _sums(parts: list[Sequence[Any]]) -> Iterable[Any]:
    return parts[0] if len(parts) == 1 else map(sum, zip(*parts, strict=True))
