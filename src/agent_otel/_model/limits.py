"""The names of limits, and the exceptions that stop an agent."""

from typing import TYPE_CHECKING, Any

NAMES = ("cost_usd", "tokens", "model_calls", "tool_calls", "repeats", "seconds")
TEAM_BUDGET = "team_budget_usd"
Limits = tuple[tuple[str, float], ...]  # each name with what is allowed

CONTEXT_KEY = "agent_otel.budgets"  # under which the budgets of `session()` ride in the OTel context
LIMIT_MESSAGE = "stopped by the limit"
KILL_MESSAGE = "was sent a kill signal"


class Killed(BaseException):
    """The agent was told to stop. Like a cancellation it is no `Exception`, so that it unwinds the whole run."""

    __module__ = "agent_otel"

    if not TYPE_CHECKING:  # which would take any name for an attribute

        def __getattr__(self, name):
            # LangChain's async call takes whatever is no `Exception` for an answer, and reads this attribute of it.
            # An AttributeError there would take the place of the stop.
            if name == "generations":
                raise self
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")


class LimitExceeded(Killed):
    """A run has reached a limit. `limit` is its name, `allowed` its value, and `used` what the run had used."""

    __module__ = "agent_otel"

    def __init__(self, limit: str, allowed: float, used: float, setting: str = "limits=") -> None:
        super().__init__(f"{LIMIT_MESSAGE} {limit}={allowed:.10g} of {setting}: {used:.6g} used")
        self.limit = limit
        self.allowed = allowed
        self.used = used
        self._setting = setting

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.limit, self.allowed, self.used, self._setting)
