"""Decides whether a span of an agent's work may start, given what its run has used.

Where a span says that it is a model or tool call, a limit is exact. Many spans are blank as they start, and may be the
last steps of a good run. Those are stopped only once a limit has been passed, which is one call late.
"""

import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from agent_otel._config.settings import Settings
from agent_otel._model.limits import TEAM_BUDGET, Killed
from agent_otel._model.operation import Budget, Operation, tool_call_key
from agent_otel._model.protocols import Excess, Work
from agent_otel._runtime import log

TeamSpend = Callable[[str | None], tuple[float, float] | None]  # a team's budget and today's spend, if it has one
_COUNTED_KINDS = {"model_calls": "model", "tool_calls": "tool"}
_DAY_NS = 86_400 * 10**9


@dataclass(slots=True, eq=False, kw_only=True)
class _RunBudget(Budget):
    """A run's budget, which also remembers what its team had spent before it."""

    team_and_day: tuple[str | None, int] | None = None
    team_spend_before: float | None = None

    def team_spend_at_least(self, team: str | None, known: float) -> float:
        """A call that may yet get a twin is in its run's cost before it is in the team's, and must count at once."""
        team_and_day = (team, time.time_ns() // _DAY_NS)
        if self.team_and_day is None:
            self.team_and_day = team_and_day
            self.team_spend_before = known
        elif self.team_and_day != team_and_day:  # so not all of its cost is this team's, or today's
            self.team_spend_before = None
        if self.team_spend_before is None:
            return known
        return max(known, self.team_spend_before + self.cost)


class LimitBrake:
    """The limits of the settings, and the rules by which every budget is checked."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self.is_set = bool(settings.limits or settings.always_above or settings.team_budgets)
        self.action: str = settings.limit_action
        self.team_spend: TeamSpend | None = None

    def budgets_of_new_run(self) -> tuple[Budget, ...]:
        settings = self._settings
        budgets: list[Budget] = []
        if settings.limits or settings.team_budgets:
            budgets.append(_RunBudget(limits=settings.limits, setting="OTEL_AGENT_LIMITS", is_per_run=True))
        if above := settings.always_above:
            budgets.append(
                Budget(limits=above, setting="OTEL_AGENT_ALWAYS_ABOVE", is_per_run=True, only_keeps_trace=True)
            )
        return tuple(budgets)

    def excesses(self, work: Work) -> list[Excess]:
        return [excess for budget in work.budgets if not budget.only_keeps_trace for excess in self._of(budget, work)]

    def _of(self, budget: Budget, work: Work) -> Iterator[Excess]:
        for limit, allowed in budget.limits:
            used = _used(budget, limit)
            if limit in _COUNTED_KINDS and work.kind == _COUNTED_KINDS[limit]:
                used += work.others_open[budget]
            if _stands_in_the_way(budget, limit, allowed, used, work):
                yield Excess(budget, limit, allowed, used, budget.setting)
        if self._settings.team_budgets and isinstance(budget, _RunBudget):
            yield from self._of_team(budget, work)

    def _of_team(self, budget: _RunBudget, work: Work) -> Iterator[Excess]:
        if self.team_spend is None:
            log.once.warn("team budgets", "OTEL_AGENT_TEAM_BUDGETS stops nothing, since this process has no store")
            return
        spend = self.team_spend(work.tenant)
        allowed, known = spend or (0, 0)
        used = round(budget.team_spend_at_least(work.tenant, known), 9)
        if spend is None:
            return
        if used < allowed:
            budget.reached_after.pop(TEAM_BUDGET, None)  # in case a new day has begun
        elif work.begins_run or _is_a_call_too_many(budget, TEAM_BUDGET, work):
            yield Excess(budget, TEAM_BUDGET, allowed, used, "OTEL_AGENT_TEAM_BUDGETS")

    def passed(self, budget: Budget) -> str | None:
        return next((limit for limit, allowed in budget.limits if _used(budget, limit) > allowed), None)

    def warn_of_blind_spots(self, budget: Budget, ended: Operation) -> None:
        limits = dict(budget.limits)
        watches_cost = "cost_usd" in limits or (budget.is_per_run and bool(self._settings.team_budgets))
        name = (ended.name or "")[:128]
        if ended.is_unmetered and (watches_cost or "tokens" in limits):
            log.once.warn("limit unmetered", f"a limit cannot see a call to {name!r}, which reported no usage")
        elif ended.kind == "model" and ended.usage is not None and ended.cost is None and watches_cost:
            advice = "has no price. OTEL_AGENT_PRICES can add one"
            log.once.warn("limit unpriced", f"a limit on cost cannot see a call to {name!r}, which {advice}")
        elif ended.kind == "tool" and "repeats" in limits and budget.latest_tool is None:
            advice = "its arguments are not on its span, or are not plain data. See `repeats` in docs/limits.md"
            log.once.warn("limit repeats", f"the limit on repeats cannot see a call of {name!r}: {advice}")

    def is_unwinding(self) -> bool:
        return is_unwinding()


def _used(budget: Budget, limit: str) -> float:
    match limit:
        case "cost_usd":
            return round(budget.cost, 12)  # or ten calls of a dime would not quite make a dollar
        case "tokens":
            return budget.input_tokens + budget.output_tokens
        case "seconds":
            return (time.time_ns() - budget.start_ns) / 1e9 if budget.start_ns else 0
    count: int = getattr(budget, limit)
    return count


def _stands_in_the_way(budget: Budget, limit: str, allowed: float, used: float, work: Work) -> bool:
    if used < allowed:
        return False
    if limit in ("cost_usd", "tokens"):
        return _is_a_call_too_many(budget, limit, work)
    if limit == "seconds" or used > allowed:
        return True
    if limit == "repeats":
        return work.kind == "tool" and tool_call_key(work.name, work.arguments) == budget.latest_tool is not None
    return work.kind == _COUNTED_KINDS[limit]


def _is_a_call_too_many(budget: Budget, limit: str, work: Work) -> bool:
    """For a limit on spending that has been reached: whether this is another model call, or one has been made since."""
    reached_after = budget.reached_after.setdefault(limit, budget.model_calls)
    stands_for_a_call = work.kind is None or budget.has_unstoppable_calls
    return work.kind == "model" or (stands_for_a_call and budget.model_calls > reached_after)


def is_unwinding() -> bool:
    """Whether a `Killed` is being handled. Clean-up in a `finally` may call tools, and must not be killed again."""
    errors = [sys.exception()]
    seen = set()
    while errors:
        if isinstance(error := errors.pop(), Killed):
            return True
        if error is not None and id(error) not in seen:
            seen.add(id(error))
            errors += [error.__context__, *(error.exceptions if isinstance(error, BaseExceptionGroup) else ())]
    return False
