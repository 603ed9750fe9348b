"""Sums tokens and cost. Cost is worked out at query time, so that a corrected price corrects the past."""

import functools
import operator
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from typing import Any, NamedTuple

from agent_otel._db.database import Connection, Database
from agent_otel._model.price import Price
from agent_otel._model.usage import Usage
from agent_otel._pricing import bundled
from agent_otel._pricing.book import PriceBook
from agent_otel._store import tables
from agent_otel._store.filters import Active, Where, where_on_calls
from agent_otel._store.price_sql import Sql, chosen_by, cost_at
from agent_otel._store.summaries import CALLS, LONGEST_SUMMED_PROMPT, PRICE_COLUMNS, select_purchases
from agent_otel._store.tables import DAY_US, PERIOD_US, PURCHASES, USAGE

Group = tuple[Any, ...]
Owner = Any  # a trace's number, or a session's id
_FEW_OWNERS = 10_000  # for more, reading all the sums is quicker than finding theirs
_DAY = f"start_us / {DAY_US}"
_PERIOD = f"start_us / {PERIOD_US}"
_PERIODS_A_DAY = DAY_US // PERIOD_US
_REPORTED = Sql("COALESCE(reported_cost, 0)")
_UNREPORTED = Sql("requests - reports")
_NONE = Sql("0")
_UNMETERED_REQUESTS = f"CASE WHEN cost_basis = {tables.UNMETERED} THEN requests ELSE 0 END"


class PriceKey(NamedTuple):
    """The values of `PRICE_COLUMNS`, which decide how a call is priced."""

    model: str | None
    response_model: str | None
    provider: str | None
    server_address: str | None
    service_tier: str | None
    cost_basis: int


class Total(NamedTuple):
    """A sum of requests, cost and tokens. `cost` leaves out the `unpriced` and `unmetered` requests."""

    requests: int = 0
    unpriced: int = 0
    unmetered: int = 0
    cost: float = 0
    input_tokens: int = 0
    output_tokens: int = 0
    cache_read_tokens: int = 0
    cache_write_tokens: int = 0
    reasoning_tokens: int = 0

    def as_fields(self) -> dict[str, Any]:
        return spend_fields(self)


Sums = tuple[Any, ...]  # a group's keys, if any, and then the values of a `Total`
_WIDTH = len(Total._fields)


def spend_fields(sums: Sums) -> dict[str, Any]:
    """The fields of a `Spend` record. The cost is None if that of no request is known."""
    requests, unpriced, unmetered, cost, input_tokens, output_tokens, cache_read, cache_write, reasoning = sums[
        -_WIDTH:
    ]
    return {
        "input_tokens": input_tokens,
        "output_tokens": output_tokens,
        "cache_read_tokens": cache_read,
        "cache_write_tokens": cache_write,
        "reasoning_tokens": reasoning,
        "cost_usd": None if 0 < requests == unpriced + unmetered else cost,
        "unpriced_requests": unpriced,
        "unmetered_requests": unmetered,
    }


def sum_of(parts: Collection[Sums]) -> Total:
    return Total._make(sum(map(operator.itemgetter(place), parts)) for place in range(-_WIDTH, 0))


def merged(rows: Iterable[Sums]) -> list[Sums]:
    """One row for each key."""
    by_key = defaultdict[Group, list[Sums]](list)
    for row in rows:
        by_key[row[:-_WIDTH]].append(row)
    return [parts[0] if len(parts) == 1 else (*key, *sum_of(parts)) for key, parts in by_key.items()]


class Pricing(NamedTuple):
    """A table of calls or of their sums, with SQL for the cost of one of its rows, and for its unpriced requests."""

    source: str
    cost: Sql
    unpriced: Sql


class Costs(NamedTuple):
    """By run or session: the cost that is known, and those for which it leaves requests out."""

    known: dict[Owner, float]
    incomplete: set[Owner]


class CostCalculator:
    """Prices stored model calls, one at a time or in groups."""

    def __init__(self, book: PriceBook) -> None:
        self._price_book = book
        self._prices_of_day = functools.lru_cache(maxsize=50_000)(self._find_prices_of_day)

    def total_of_call(self, key: PriceKey, at_us: int, usage: Usage, reported: float | None) -> Total:
        if key.cost_basis == tables.UNMETERED:
            return Total(1, unmetered=1)
        cost = reported
        if (price := self._price(key, at_us)) is not None:
            cost = price.cost(usage)
        return Total(1, int(cost is None), 0, cost or 0, *usage[:5])

    def totals_of_calls(self, connection: Connection, where: Where, columns: Sequence[str]) -> list[Sums]:
        """The totals of the matching entries, grouped by `columns`. For a few sessions or runs."""
        return _totals(connection, self._pricing(connection, CALLS, _purchases_in(CALLS, where)), where, columns)

    def totals_by(
        self, database: Database, connection: Connection, active: Active, columns: Sequence[str]
    ) -> list[Sums]:
        """The totals of the calls that match the filters, grouped by `columns`.

        They come from the sums. Only where a time falls within a period are that period's calls read one by one.
        """
        where = where_on_calls(database, active)
        if "session" in active or "trace_number" in active:
            return self.totals_of_calls(connection, where, columns)
        whole_periods = where
        edges = set()
        if "since" in active:
            edges.add(active["since"] // PERIOD_US * PERIOD_US)
            whole_periods = whole_periods.also("start_us >= ?", max(edges) + PERIOD_US)
        if "until" in active:
            edges.add(last_us := active["until"] // PERIOD_US * PERIOD_US)
            whole_periods = whole_periods.also("start_us < ?", last_us)
        purchases = Where(f"SELECT * FROM {PURCHASES} WHERE day >= ?", (active.get("since", 0) // DAY_US,))
        totals = _totals(connection, self._pricing(connection, USAGE, purchases), whole_periods, columns)
        for edge_us in edges:
            # First, since SQLite searches its index by the first bounds that it finds.
            edge = Where("start_us >= ? AND start_us < ?", (edge_us, edge_us + PERIOD_US)).also(
                where.sql, *where.values
            )
            totals += self.totals_of_calls(connection, edge, columns)
        return merged(totals) if edges else totals

    def costs_of(self, connection: Connection, column: str, owners: Collection[Owner]) -> Costs:
        """The costs of some runs or sessions, by `trace_number` or `session_id`. It may have those of others too.

        They are added up here: the database would look each one up, which takes three times as long.
        """
        where = Where("hidden_us IS NULL")
        purchases = Where(f"SELECT * FROM {PURCHASES}")
        if len(owners) <= _FEW_OWNERS:
            where = where.also(f"{column} {connection.any_of}", connection.listed(owners))
            purchases = _purchases_in(USAGE, where)
        source, cost, unpriced = self._pricing(connection, USAGE, purchases)
        costs = Costs({}, set())
        known = costs.known
        for owner, amount, unknown in connection.each_row(
            f"SELECT {column}, {cost.text}, {unpriced.text} + {_UNMETERED_REQUESTS} FROM {source} WHERE {where.sql}",
            (*cost.values, *unpriced.values, *where.values),
        ):
            known[owner] = known.get(owner, 0.0) + amount
            if unknown:
                costs.incomplete.add(owner)
        return costs

    def _pricing(self, connection: Connection, source: str, purchases: Where) -> Pricing:
        """`purchases` is a query for what to price. A tier that starts too low for the sums needs the calls."""
        costs = defaultdict[Group, dict[Group, Sql]](dict)
        unpriced = defaultdict[Group, dict[Group, Sql]](dict)
        for *values, day in connection.rows(purchases.sql, purchases.values):
            key = PriceKey(*values)
            for period, price in self._prices_of_day(key, day):
                if price is None:
                    is_unmetered = key.cost_basis == tables.UNMETERED
                    costs[key][day, period] = _REPORTED
                    unpriced[key][day, period] = _NONE if is_unmetered else _UNREPORTED
                    continue
                costs[key][day, period] = cost_at(price)
                unpriced[key][day, period] = _NONE
                if len(price.tiers) > 1 and price.tiers[1].above < LONGEST_SUMMED_PROMPT:
                    source = CALLS
        return Pricing(source, _chosen(costs), _chosen(unpriced))

    def _find_prices_of_day(self, key: PriceKey, day: int) -> list[tuple[int, Price | None]]:
        """Each period of the day with its price; only the first, where that holds all day."""
        first = self._price(key, day * DAY_US)
        if first is None or not first.varies_by_hour:
            return [(0, first)]
        return [(period, self._price(key, day * DAY_US + period * PERIOD_US)) for period in range(_PERIODS_A_DAY)]

    def _price(self, key: PriceKey, at_us: int) -> Price | None:
        """The price to apply. None where the reported cost applies instead, or no price is known."""
        if key.cost_basis in (tables.ONLY_COST, tables.UNMETERED):
            return None
        purchase = key[:-1]
        own = self._price_book.own_price(purchase)
        if own is not None or key.cost_basis == tables.TOKENS_AND_CHARGE:
            return own
        bundled.wait(None)
        return self._price_book.bundled_price(purchase, at_us * 1000)


def _purchases_in(source: str, where: Where) -> Where:
    return Where(f"{select_purchases(source)} WHERE {where.sql}", where.values)


def _chosen(by_key: dict[Group, dict[Group, Sql]]) -> Sql:
    time_columns = (_DAY, f"{_PERIOD} % {_PERIODS_A_DAY}")
    return chosen_by(PRICE_COLUMNS, {key: chosen_by(time_columns, by_time) for key, by_time in by_key.items()})


def _totals(connection: Connection, pricing: Pricing, where: Where, columns: Sequence[str]) -> list[Sums]:
    """With no columns there is one group, unless nothing matches."""
    computed = {"unpriced": pricing.unpriced.text, "unmetered": _UNMETERED_REQUESTS, "cost": pricing.cost.text}
    groups = [f"group_{number}" for number in range(len(columns))]
    named = [f"{column} AS {name}" for column, name in zip(columns, groups, strict=True)]
    named += [f"{computed.get(name, name)} AS {name}" for name in Total._fields]
    sums = [f"CAST(SUM({name}) AS {'DOUBLE PRECISION' if name == 'cost' else 'BIGINT'})" for name in Total._fields]
    grouped = f"GROUP BY {', '.join(groups)} ORDER BY {', '.join(groups)}" if groups else ""
    # The limit keeps SQLite from merging the two queries, which would sort every column that a price reads.
    rows = connection.rows(
        f"""SELECT {", ".join([*groups, *sums])}
        FROM (SELECT {", ".join(named)} FROM {pricing.source} WHERE {where.sql} LIMIT {2**62}) AS priced
        {grouped}""",
        (*pricing.unpriced.values, *pricing.cost.values, *where.values),
    )
    return [row for row in rows if row[-_WIDTH]]
