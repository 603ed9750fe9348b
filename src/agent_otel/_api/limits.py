"""The `limits=` argument of workflows, agents and sessions."""

import time
from collections.abc import Mapping
from typing import TYPE_CHECKING, cast

from agent_otel._api import otel
from agent_otel._config import parsers
from agent_otel._model.limits import CONTEXT_KEY, Limits
from agent_otel._model.operation import Budget
from agent_otel._runtime import active

if TYPE_CHECKING:
    from opentelemetry.context import Context

GivenLimits = Mapping[str, float | None] | None


def checked_limits(given: GivenLimits) -> Limits:
    """Raises ValueError, since a limit that is ignored would let a run spend without end. None is no limit."""
    if given is None:
        return ()
    if isinstance(given, Mapping):
        given = {name: allowed for name, allowed in given.items() if allowed is not None}
    try:
        return parsers.limits(given)
    except ValueError as error:
        raise ValueError(f"limits= is not valid: {error}") from None


def with_budget(context: "Context", limits: Limits) -> "Context":
    """The context, with one more budget for all the work that is done in it."""
    if active.runtime is None:
        return context
    active.runtime.expect_limits(limits)
    budget = Budget(limits=limits, setting="the session's limits=", start_ns=time.time_ns())
    enclosing = cast(tuple[Budget, ...], context.get(CONTEXT_KEY, ()))
    return cast("Context", otel.api().context.set_value(CONTEXT_KEY, (*enclosing, budget), context))
