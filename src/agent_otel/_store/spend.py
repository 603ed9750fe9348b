"""What each team has spent on each UTC day, in a table small enough for every process to poll.

Each process keeps a row with its own total, and adds what that has grown by to the team's row in the same transaction.
So a write can be repeated. A process that has put off loading the price list leaves a row with no cost for each call
instead, and whoever has a budget prices those.
"""

import functools
import hashlib
import os
import time
from collections import defaultdict
from collections.abc import Collection, Mapping
from typing import NamedTuple

from agent_otel._db.database import Connection
from agent_otel._model.operation import Operation
from agent_otel._model.usage import Usage
from agent_otel._pricing import bundled
from agent_otel._runtime import forks, health
from agent_otel._runtime.lock import read_locked, run_locked
from agent_otel._store.costs import CostCalculator, PriceKey
from agent_otel._store.tables import DAY_US, END_OF_TIME_NS, ENTRIES, SPEND, USAGE_COLUMNS

_ALL_SOURCES = ""  # the `source` of a team's total
_KEPT_DAYS = 7
_MAX_ACCOUNTS = 100_000
_MAX_PRICED_AT_ONCE = 10_000


class Account(NamedTuple):
    """One team on one day."""

    day: int
    team: str  # a digest, since a name may be long or hold a secret


class Call(NamedTuple):
    """A stored call that its own process did not price."""

    account: Account
    id: str
    start_us: int


class Unwritten(NamedTuple):
    """What the store has yet to learn from a process."""

    totals: dict[Account, float]
    calls: list[Call]


def today() -> int:
    return time.time_ns() // 1000 // DAY_US


@functools.lru_cache(maxsize=4096)
def _account_of(day: int, team: str | None) -> Account:
    return Account(day, hashlib.sha256((team or "").encode(errors="replace")).hexdigest()[:32])


def _account_for(operation: Operation) -> Account:
    return _account_of(operation.start_ns // 1000 // DAY_US, operation.tenant)


class SpendLedger:
    """This process's own spend, and the latest that it knows of the others'. It changes under the process lock."""

    def __init__(self) -> None:
        self._own: dict[Account, float] = {}
        self._others: dict[Account, float] = {}
        self._day = today()
        self._reset_after_fork()
        forks.in_child_while_alive(self._reset_after_fork)

    def _reset_after_fork(self) -> None:
        """To a child, its parent is one of the others."""
        for account, cost in self._own.items():
            self._others[account] = self._others.get(account, 0) + cost
        self._own = {}
        self._source = os.urandom(8).hex()
        self._latest: Operation | None = None  # so that a hook which runs twice counts once
        self._changed: set[Account] = set()
        self._left_to_others: set[Operation] = set()
        self._unwritten_calls: set[Call] = set()
        self._pruned_on = 0

    def spent_today(self, team: str | None) -> float:
        account = _account_of(today(), team)
        return self._own.get(account, 0) + self._others.get(account, 0)

    def usage_known(self, operation: Operation) -> None:
        """The pipeline loads the price list once a thousand calls wait for it, which bounds those that are left."""
        if operation.cost is None and not bundled.has_started() and 0 <= operation.start_ns < END_OF_TIME_NS:
            self._left_to_others.add(operation)
            self._unwritten_calls.add(Call(_account_for(operation), f"{operation.id:016x}", operation.start_ns // 1000))

    def cost_known(self, operation: Operation) -> bool:
        """Whether it has added to a total."""
        if operation in self._left_to_others:
            self._latest = operation
            self._left_to_others.discard(operation)
        if not operation.cost or operation is self._latest:
            return False
        self._forget_past_days()
        account = _account_for(operation)
        if account not in self._own and len(self._own) >= _MAX_ACCOUNTS:
            health.dropped("team_spend")
            return False
        self._changed.add(account)
        self._own[account] = self._own.get(account, 0) + operation.cost
        self._latest = operation
        return True

    def _forget_past_days(self) -> None:
        """Yesterday stays, for the calls that began before midnight."""
        if (day := today()) != self._day:
            self._changed = {account for account in self._changed if account.day >= day - 1}
            self._own = {account: cost for account, cost in self._own.items() if account.day >= day - 1}
            self._day = day

    # The writer's thread.

    def unwritten(self) -> Unwritten:
        """Call it outside a transaction: nothing may wait for the process lock while it holds the database."""

        def copy() -> Unwritten:
            totals = {account: self._own.get(account, 0) for account in self._changed}
            return Unwritten(totals, list(self._unwritten_calls))

        if not self._changed and not self._unwritten_calls:
            return Unwritten({}, [])
        return read_locked(copy) or Unwritten({}, [])

    def write(self, connection: Connection, unwritten: Unwritten) -> None:
        if unwritten.calls:
            calls = [(*call.account, call.id, call.start_us) for call in unwritten.calls]
            connection.insert(
                f"INSERT INTO {SPEND} (day, team, source, start_us) VALUES {{rows}} ON CONFLICT DO NOTHING", calls
            )
        if unwritten.totals:
            stored = self._stored_totals(connection, unwritten.totals)
            growth = {account: cost - stored.get(account, 0) for account, cost in unwritten.totals.items()}
            _add(connection, self._source, growth)
            _add(connection, _ALL_SOURCES, growth)
        if any(unwritten) and self._pruned_on != today():
            self._pruned_on = today()
            connection.run(f"DELETE FROM {SPEND} WHERE day < ?", (today() - _KEPT_DAYS,))

    def _stored_totals(self, connection: Connection, accounts: Collection[Account]) -> dict[Account, float]:
        exact = "cost_usd" if connection.is_postgres else "quote(cost_usd)"  # SQLite's JSON would round it
        days = connection.listed({account.day for account in accounts})
        teams = connection.listed({account.team for account in accounts})
        source = f"{SPEND} WHERE day {connection.any_of} AND source = ? AND team {connection.any_of}"
        rows = connection.rows_at_once(f"day, team, {exact}", source, (days, self._source, teams))
        return {Account(day, team): float(cost) for day, team, cost in rows}

    def mark_written(self, written: Unwritten) -> None:
        def mark() -> None:
            self._changed -= {account for account, cost in written.totals.items() if self._own.get(account) == cost}
            self._unwritten_calls.difference_update(written.calls)

        if any(written):
            run_locked(mark)

    def write_all_again(self) -> None:
        """For a database that has been replaced."""
        run_locked(lambda: self._changed.update(self._own))

    # The thread that polls.

    def read_others(self, connection: Connection, unclaimed: Mapping[Call, float]) -> None:
        """What is known never falls, so a store that is replaced or lags behind gives no team its money back."""
        day = today()
        rows = connection.rows(
            f"SELECT team, source, cost_usd FROM {SPEND} WHERE day = ? AND source IN (?, ?)",
            (day, _ALL_SOURCES, self._source),
        )
        others = _by_account(unclaimed)
        for team, source, cost in rows:
            if source == _ALL_SOURCES:
                others[Account(day, team)] += cost
            else:
                others[Account(day, team)] -= cost
        for account, cost in self._others.items():
            if account.day == day:
                others[account] = max(others[account], cost)
        self._others = dict(others)  # replaced whole, so it needs no lock


def price_left_calls(connection: Connection, costs: CostCalculator) -> dict[Call, float]:
    """Today's calls that nobody has added to their teams' totals yet, each with its cost."""
    rows = connection.rows(
        f"""SELECT day, s.team, id, s.start_us, reported_cost, {", ".join((*PriceKey._fields, *USAGE_COLUMNS))}
        FROM {SPEND} s CROSS JOIN {ENTRIES} e
        WHERE day = ? AND cost_usd IS NULL AND e.start_us = s.start_us AND id = source AND cost_basis IS NOT NULL
        LIMIT {_MAX_PRICED_AT_ONCE}""",
        (today(),),
    )
    priced = {}
    for day, team, call_id, start_us, reported, *rest in rows:
        key = PriceKey(*rest[: len(PriceKey._fields)])
        usage = Usage(*rest[len(PriceKey._fields) :])
        priced[Call(Account(day, team), call_id, start_us)] = costs.total_of_call(key, start_us, usage, reported).cost
    return priced


def claim(connection: Connection, priced: Mapping[Call, float]) -> None:
    """Add to the teams' totals those calls that no other process has added meanwhile."""
    claimed = {}
    for call, cost in sorted(priced.items()):
        sql = f"UPDATE {SPEND} SET cost_usd = ? WHERE day = ? AND team = ? AND source = ? AND cost_usd IS NULL"
        if connection.run(sql, (cost, *call.account, call.id)):
            claimed[call] = cost
    _add(connection, _ALL_SOURCES, _by_account(claimed))


def _by_account(costs: Mapping[Call, float]) -> defaultdict[Account, float]:
    sums = defaultdict[Account, float](float)
    for call, cost in costs.items():
        sums[call.account] += cost
    return sums


def _add(connection: Connection, source: str, amounts: Mapping[Account, float]) -> None:
    # In one order everywhere, so that two processes do not deadlock.
    connection.insert(
        f"""INSERT INTO {SPEND} AS old (day, team, source, cost_usd) VALUES {{rows}}
        ON CONFLICT (day, source, team) DO UPDATE SET cost_usd = old.cost_usd + excluded.cost_usd""",
        [(*account, source, amount) for account, amount in sorted(amounts.items())],
    )
