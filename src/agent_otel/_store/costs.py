"""Sums tokens and cost. Cost is worked out at query time, so that a corrected price corrects the past."""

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

HOUR = f"start_us / {HOUR_US}"  # must match the expression in the hourly index
_PERIOD_US = PERIOD_SECONDS * 1_000_000
_PRICE_KEY = ("model", "response_model", "provider", "cost_basis")
_INDEX_ORDER = (*_PRICE_KEY, "usage_day", "team", "project", "agent")
_SUMS = ", ".join(f"SUM({column})" for column in TOKEN_COLUMNS)
Group = tuple[Any, ...]
PriceKey = tuple[str | None, str | None, str | None, int]


@dataclass(slots=True)
class Total:
    """A running sum of requests, tokens and cost. `unpriced` counts the requests that `cost` leaves out."""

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
        """The fields of a `Spend` record. The cost is None if no request has a price."""
        counts = {f"{field}_tokens": getattr(self.usage, field) for field in Usage._fields[:5]}
        is_unknown = self.unpriced and self.unpriced == self.requests
        return {**counts, "cost_usd": None if is_unknown else self.cost, "unpriced_requests": self.unpriced}


class CostCalculator:
    """Prices stored model calls, one at a time or in groups."""

    def __init__(self, book: PriceBook) -> None:
        self._price_book = book

    def total_of_call(self, key: PriceKey, at_us: int, usage: Usage, reported: float | None) -> Total:
        cost = reported
        if any(usage) and (price := self._price(key, at_us)) is not None:
            cost = price.cost(usage)
        return Total(1, cost is None, cost or 0, usage)

    def totals_by(self, connection: Connection, where: Where, columns: Sequence[str]) -> dict[Group, Total]:
        """The totals of the matching calls, grouped by `columns`.

        For speed, a day's calls to a model are summed in SQL and priced at once. Calls in a higher tier, or at an hour
        with another price, are corrected afterwards.
        """
        where = where.also("usage_day IS NOT NULL")
        needed = max((_INDEX_ORDER.index(column) + 1 for column in columns if column in _INDEX_ORDER), default=0)
        grouping = list(dict.fromkeys((*_INDEX_ORDER[: max(needed, 5)], *columns)))
        positions = [grouping.index(column) for column in columns]
        listed = ", ".join(grouping)
        rows = connection.rows(
            f"""SELECT {listed}, MAX(input_tokens), COUNT(*), COUNT(reported_cost), COALESCE(SUM(reported_cost), 0),
            {_SUMS}
            FROM {ENTRIES} WHERE {where.sql} GROUP BY {listed}""",
            where.values,
        )
        price_on = functools.cache(lambda key, day: self._price(key, day * DAY_US))
        same_price = defaultdict[tuple[Group, Price | None], list[Sequence[Any]]](list)
        to_correct = defaultdict[PriceKey, set[int]](set)  # with the prompt sizes at which the price changes
        for row in rows:
            key = row[:4]
            longest_prompt = row[len(grouping)]
            price = None
            if key[3] != ONLY_COST:
                price = price_on(key, row[4])
            same_price[tuple([row[at] for at in positions]), price].append(row[len(grouping) + 1 :])
            if price is not None and (price.varies_by_hour or len(price.tiers) > 1):
                tiers = price.tiers
                if not price.varies_by_hour:
                    tiers = tiers[1:]  # the first tier of the day's price is what was assumed
                thresholds = (tier.above for tier in tiers)
                to_correct[key].update(threshold for threshold in thresholds if threshold < longest_prompt)
        totals = defaultdict[Group, Total](Total)
        for (group, price), parts in same_price.items():
            totals[group].add(_priced(price, parts))
        for key, crossed in to_correct.items():
            if crossed:
                self._correct_tiers(connection, where, key, sorted(crossed), columns, totals)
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
        for column, value in zip(_PRICE_KEY, key, strict=True):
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
            f"""SELECT {listed}, MAX(input_tokens), {_SUMS} FROM {ENTRIES}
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
        model, response_model, provider, is_reported = key
        own = self._price_book.own_price(model, response_model)
        if own is not None or is_reported:
            return own
        bundled.wait(None)
        return self._price_book.bundled_price(model, response_model, provider, at_us * 1000)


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
