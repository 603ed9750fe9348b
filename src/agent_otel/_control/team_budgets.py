"""Each team's budget for the day, and what all the processes on a store have spent of it."""

import time

from agent_otel._config.settings import Settings
from agent_otel._db.database import Database, MovedError, StoreError
from agent_otel._pricing import bundled
from agent_otel._pricing.book import PriceBook
from agent_otel._runtime import log
from agent_otel._runtime.threads import Ticker, finishes_by
from agent_otel._store.costs import CostCalculator
from agent_otel._store.spend import SpendLedger, claim, price_left_calls

_POLL_SECONDS = 2
_FIRST_READ_SECONDS = 5
_PRICE_WAIT_SECONDS = 30
_EVERY_OTHER_TEAM = "*"


class TeamBudgets:
    """Answers from memory, which a thread of its own keeps up to date with the store."""

    def __init__(self, database: Database, settings: Settings, ledger: SpendLedger) -> None:
        self._database = database
        self._budgets = settings.team_budgets
        self._ledger = ledger
        self._costs = CostCalculator(PriceBook(settings.prices))
        self._is_failing = False
        self._ticker = Ticker("budgets", _POLL_SECONDS, self._poll)

    def start(self) -> None:
        """Waits for the prices and for the first read, or the first runs would go unchecked."""
        bundled.wait(_PRICE_WAIT_SECONDS)
        if not finishes_by(time.monotonic() + _FIRST_READ_SECONDS, self._poll):
            self._note_failure(f"the store did not answer in {_FIRST_READ_SECONDS} s")
        self._ticker.start()

    def close(self, deadline: float) -> None:
        self._ticker.stop(deadline)

    def spend_of(self, team: str | None) -> tuple[float, float] | None:
        """The team's budget and today's spend, if it has one. Work with no team counts as one more team."""
        allowed = self._budgets.get(team or _EVERY_OTHER_TEAM, self._budgets.get(_EVERY_OTHER_TEAM))
        if allowed is None:
            return None
        return allowed, self._ledger.spent_today(team)

    def _poll(self) -> None:
        try:
            with self._database.reading() as connection:
                unclaimed = price_left_calls(connection, self._costs)
                self._ledger.read_others(connection, unclaimed)
            if unclaimed:
                with self._database.writing() as connection:
                    claim(connection, unclaimed)
        except MovedError:
            pass  # the next round reads the new file
        except StoreError as error:
            self._note_failure(str(error))
        else:
            if self._is_failing:
                log.warn("team budgets count the spend of other processes again")
            self._is_failing = False

    def _note_failure(self, cause: str) -> None:
        if not self._is_failing:
            log.warn(f"team budgets go by what this process knows for now: {cause}")
        self._is_failing = True
