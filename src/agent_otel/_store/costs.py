"""Sums tokens and cost. Cost is worked out at query time, so that a corrected price corrects the past."""

import functools
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from agent_otel._db.database import Connection
from agent_otel._model.price import Price, Tier
from agent_otel._model.usage import Usage
from agent_otel._pricing import bundled
from agent_otel._pricing.book import PERIOD_SECONDS, PriceBook
from agent_otel._store import schema
from agent_otel._store.filters import Where
from agent_otel._store.schema import DAY_US, ENTRIES, HOUR_US, USAGE_COLUMNS, has_column, selected

HOUR = f"start_us / {HOUR_US}"  # must match the expression in the hourly index
_PERIOD_US = PERIOD_SECONDS * 1_000_000
Group = tuple[Any, ...]


class PriceKey(NamedTuple):
    """The columns that decide how a call is priced, in the order of the indexes."""

    model: str | None
    response_model: str | None
    provider: str | None
    server_address: str | None
    service_tier: str | None
    cost_basis: int


_KEY_LENGTH = len(PriceKey._fields)
_INDEX_ORDER = (*PriceKey._fields, "usage_day", "team", "project", "agent")


@dataclass(slots=True)
class Total:
    """A running sum of requests, tokens and cost. `cost` leaves out the `unpriced` and `unmetered` requests."""

    requests: int = 0
    unpriced: int = 0
    cost: float = 0
    usage: Usage = Usage()
    unmetered: int = 0

    def add(self, other: "Total") -> None:
        self.requests += other.requests
        self.unpriced += other.unpriced
        self.unmetered += other.unmetered
        self.cost += other.cost
        self.usage = Usage(*map(int.__add__, self.usage, other.usage))

    def as_fields(self) -> dict[str, Any]:
        """The fields of a `Spend` record. The cost is None if that of no request is known."""
        counts = {f"{field}_tokens": getattr(self.usage, field) for field in Usage._fields[:5]}
        counts |= {"unpriced_requests": self.unpriced, "unmetered_requests": self.unmetered}
        is_unknown = 0 < self.requests == self.unpriced + self.unmetered
        return {**counts, "cost_usd": None if is_unknown else self.cost}


class CostCalculator:
    """Prices stored model calls, one at a time or in groups."""

    def __init__(self, book: PriceBook) -> None:
        self._price_book = book

    def total_of_call(self, key: PriceKey, at_us: int, usage: Usage, reported: float | None) -> Total:
        if key.cost_basis == schema.UNMETERED:
            return Total(1, unmetered=1)
        cost = reported
        if (price := self._price(key, at_us)) is not None:
            cost = price.cost(usage)
        return Total(1, int(cost is None), cost or 0, usage)

    def totals_by(self, connection: Connection, where: Where, columns: Sequence[str]) -> dict[Group, Total]:
        """The totals of the matching calls, grouped by `columns`.

        For speed, a day's calls to a model are summed in SQL and priced at once. Calls in a higher tier, or at an hour
        with another price, are corrected afterwards.
        """
        where = where.also("usage_day IS NOT NULL")
        needed = max((_INDEX_ORDER.index(column) + 1 for column in columns if column in _INDEX_ORDER), default=0)
        grouping = list(dict.fromkeys((*_INDEX_ORDER[: max(needed, _KEY_LENGTH + 1)], *columns)))
        positions = [grouping.index(column) for column in columns]
        listed = ", ".join(selected(connection, column) for column in grouping)
        grouped = ", ".join(column for column in grouping if has_column(connection, column))
        rows = connection.rows(
            f"""SELECT {listed}, MAX(input_tokens), COUNT(*), COUNT(reported_cost), COALESCE(SUM(reported_cost), 0),
            {_usage_sums(connection)}
            FROM {ENTRIES} WHERE {where.sql} GROUP BY {grouped}""",
            where.values,
        )
        price_on = functools.cache(lambda key, day: self._price(PriceKey(*key), day * DAY_US))
        same_price = defaultdict[tuple[Group, Price | None], list[Sequence[Any]]](list)
        to_correct = defaultdict[PriceKey, set[int]](set)  # with the prompt sizes at which the price changes
        totals = defaultdict[Group, Total](Total)
        for row in rows:
            key = row[:_KEY_LENGTH]
            group = tuple([row[at] for at in positions])
            longest_prompt, requests = row[len(grouping) : len(grouping) + 2]
            if key[-1] == schema.UNMETERED:
                totals[group].add(Total(requests, unmetered=requests))
                continue
            price = price_on(key, row[_KEY_LENGTH])
            same_price[group, price].append(row[len(grouping) + 1 :])
            if price is not None and (price.varies_by_hour or len(price.tiers) > 1):
                tiers = price.tiers
                if not price.varies_by_hour:
                    tiers = tiers[1:]  # the first tier of the day's price is what was assumed
                thresholds = (tier.above for tier in tiers)
                to_correct[PriceKey(*key)].update(threshold for threshold in thresholds if threshold < longest_prompt)
        for (group, price), parts in same_price.items():
            totals[group].add(_priced(price, parts))
        for price_key, crossed in to_correct.items():
            if crossed:
                self._correct_tiers(connection, where, price_key, sorted(crossed), columns, totals)
        return dict(totals)

    def _correct_tiers(
        self,
        connection: Connection,
        where: Where,
        key: PriceKey,
        thresholds: list[int],
        columns: Sequence[str],
        totals: dict[Group, Total],
    ) -> None:
        """Add to `totals` the difference between the actual and the assumed price of one model's calls."""
        for column, value in key._asdict().items():
            if not has_column(connection, column):
                continue
            if value is None:
                where = where.also(f"{column} IS NULL")
            else:
                where = where.also(f"{column} = ?", value)
        band = " + ".join(f"CASE WHEN input_tokens > {threshold} THEN 1 ELSE 0 END" for threshold in thresholds)
        period_us = DAY_US
        if thresholds[0] < 0:  # the first tier is among them only where the price varies by the hour
            period_us = _PERIOD_US
        listed = ", ".join((*columns, f"start_us / {period_us}"))
        rows = connection.rows(
            f"""SELECT {listed}, MAX(input_tokens), {_usage_sums(connection)} FROM {ENTRIES}
            WHERE {where.sql} AND input_tokens > {thresholds[0]} GROUP BY {listed}, {band}""",
            where.values,
        )
        price_at = functools.cache(lambda at_us: self._price(key, at_us))
        same_price = defaultdict[tuple[Group, Tier, Tier], list[Sequence[Any]]](list)
        for row in rows:
            at_us = row[len(columns)] * period_us
            longest_prompt = row[len(columns) + 1]
            assumed = price_at(at_us - at_us % DAY_US)
            actual = price_at(at_us)
            if assumed is not None and actual is not None:
                same_price[row[: len(columns)], assumed.tiers[0], actual.tier_for(longest_prompt)].append(
                    row[len(columns) + 2 :]
                )
        for (group, assumed_tier, actual_tier), parts in same_price.items():
            usage = Usage(*map(int, _sums(parts)))
            totals[group].cost += actual_tier.cost(usage) - assumed_tier.cost(usage)

    def _price(self, key: PriceKey, at_us: int) -> Price | None:
        """The price to apply. None where the reported cost applies instead, or no price is known."""
        if key.cost_basis == schema.ONLY_COST:
            return None
        purchase = key[:-1]
        own = self._price_book.own_price(purchase)
        if own is not None or key.cost_basis == schema.TOKENS_AND_CHARGE:
            return own
        bundled.wait(None)
        return self._price_book.bundled_price(purchase, at_us * 1000)


def _usage_sums(connection: Connection) -> str:
    return ", ".join(f"SUM({selected(connection, column)})" for column in USAGE_COLUMNS)


def _priced(price: Price | None, parts: list[Sequence[Any]]) -> Total:
    """The total of rows that share a price.

    Each row has a count of requests, a count of reported costs, their sum, and the sums of the tokens.
    """
    requests, reports, reported, *tokens = _sums(parts)
    usage = Usage(*map(int, tokens))
    if price is None:
        return Total(requests, requests - reports, reported, usage)
    return Total(requests, 0, price.tiers[0].cost(usage) + price.per_request * requests, usage)


def _sums(parts: list[Sequence[Any]]) -> Iterable[Any]:
    if len(parts) == 1:
        return parts[0]
    return map(sum, zip(*parts, strict=True))
