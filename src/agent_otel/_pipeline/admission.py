"""Stops a span of an agent's work as it starts, if a limit or a kill signal says so.

The exception leaves through the SDK's `start_span`, into whichever library was making the span. It is no `Exception`,
which instrumentors would swallow. No other span is ever stopped, so clean-up such as a database rollback still runs.
"""

import threading
from collections.abc import Callable

from opentelemetry.context import Context, get_current

from agent_otel._dialects import quirks
from agent_otel._model import content, keys, limits
from agent_otel._model.events import LimitReached
from agent_otel._model.limits import LimitExceeded
from agent_otel._model.operation import Budget, Details, Kind, Operation
from agent_otel._model.protocols import Brake, Excess, Work
from agent_otel._model.values import Json
from agent_otel._pipeline.ancestry import Ancestry
from agent_otel._pipeline.content import content_on
from agent_otel._pipeline.events import Events
from agent_otel._pipeline.operations import Operations
from agent_otel._pipeline.span_record import SpanRecord
from agent_otel._runtime import active, log
from agent_otel._runtime.lock import read_locked

_CALLS = ("model", "tool")
_RUNS = ("workflow", "agent")


class _NextToolCall(threading.local):
    """The details of our own tool call that is about to start on this thread."""

    details: Details | None = None


next_tool_call = _NextToolCall()


class Admission:
    """Gives each span its budgets, and checks those of an agent's work against them."""

    def __init__(
        self,
        brake: Brake,
        operations: Operations,
        ancestry: Ancestry,
        events: Events,
        wait_for_prices: Callable[[], None],
    ) -> None:
        self._brake = brake
        self._operations = operations
        self._ancestry = ancestry
        self._events = events
        self._wait_for_prices = wait_for_prices

    def admit(self, record: SpanRecord, parent: SpanRecord | None, context: Context | None, is_blank: bool) -> None:
        """Raises `Killed`. The rest of the pipeline does not know the record yet, so a stopped span is not counted."""
        reading = record.read_open() if record.is_candidate else None
        kind = reading.kind if reading is not None and not reading.tentative else None
        is_work = record.is_candidate and (reading is not None or is_blank)
        begins_run = is_work and not record.is_in_run
        may_be_run = is_work and (kind is None or kind in _RUNS or bool(reading and reading.chain))
        record.budgets = self._budgets_for(record, parent, context, may_be_run and _needs_own_budgets(parent, kind))
        if not is_work or (reading and reading.streamed_seconds):
            return
        if quirks.is_made_after_its_call(record.name):
            _note_unstoppable_call(record)
            return
        if kind == "model" and parent is None and self._is_beyond_limits(record):
            advice = "Make such calls inside agent_otel.agent(), or any one span"
            log.once.warn(
                "lone call", f"a model call has no span around it, so OTEL_AGENT_LIMITS cannot add it up. {advice}"
            )
        if (gate := active.gate) is not None and gate.has_signals and (around := _operation_around(record)):
            gate.stop_if_killed(around)
        if not record.budgets:
            return
        if any(budget.unpriced_calls and self._watches_cost(budget) for budget in record.budgets):
            self._wait_for_prices()
        excess = read_locked(self._check, record, kind, reading.name if reading else None, begins_run)
        # Clean-up may call tools while it handles the stop. It may not go on calling models.
        if excess is not None and (kind == "model" or not self._brake.is_unwinding()):
            raise LimitExceeded(excess.limit, excess.allowed, excess.used, excess.setting)

    def span_ended(self, record: SpanRecord) -> None:
        """Keep the trace of a run that has passed a threshold, and tell of what a limit cannot see."""
        for budget in record.budgets:
            if budget.root_id == record.span_id:
                budget.has_ended = True
        if record.tracked is None:
            return
        operation = record.tracked.survivor().operation
        for budget in record.budgets:
            if not budget.only_keeps_trace:
                if operation.status is not None and not self._operations.awaits_price(record.tracked):
                    self._brake.warn_of_blind_spots(budget, operation)
            elif not budget.exceeded and (limit := self._brake.passed(budget)):
                budget.exceeded.add(limit)
                record.stamp({keys.KEPT_ABOVE: limit})

    def _is_beyond_limits(self, lone_call: SpanRecord) -> bool:
        """Whether nothing will add it up with the calls before it."""
        has_limits = any(it.is_per_run and it.limits and not it.only_keeps_trace for it in lone_call.budgets)
        return has_limits and self._operations.libraries.isdisjoint(quirks.NEVER_CURRENT)

    def _watches_cost(self, budget: Budget) -> bool:
        has_team_budget = budget.is_per_run and bool(self._ancestry.settings.team_budgets)
        return not budget.only_keeps_trace and (has_team_budget or "cost_usd" in dict(budget.limits))

    def _budgets_for(
        self, record: SpanRecord, parent: SpanRecord | None, context: Context | None, is_new_run: bool
    ) -> tuple[Budget, ...]:
        """Calls that no workflow or agent encloses share the budgets of the outermost span in this process."""
        budgets = parent.budgets if parent is not None else ()
        if is_new_run or parent is None:
            budgets = (*(budget for budget in budgets if not budget.is_per_run), *self._brake.budgets_of_new_run())
        if is_new_run:
            for budget in budgets:
                if budget.is_per_run:
                    budget.root_id = record.span_id
        of_sessions = (context and context.get(limits.CONTEXT_KEY)) or get_current().get(limits.CONTEXT_KEY)
        if isinstance(of_sessions, tuple):
            budgets += tuple(budget for budget in of_sessions if budget not in budgets)
        return budgets

    def _check(self, record: SpanRecord, kind: Kind | None, name: str | None, begins_run: bool) -> Excess | None:
        """The limit that stops this span, if any does."""
        for budget in record.budgets:
            budget.start_ns = budget.start_ns or record.start_ns
        open_calls = {budget: _open_calls(budget, record, kind) for budget in record.budgets if kind in _CALLS}
        if kind == "model" and any(_encloses(call, record) for calls in open_calls.values() for call in calls):
            return None  # the library's second span for a call that it has been allowed
        others_open = {budget: len(calls) for budget, calls in open_calls.items()}
        tenant = self._ancestry.tenant_of(record.session_context)
        work = Work(kind, name, _arguments_of(record, kind), tenant, begins_run, record.budgets, others_open)
        excesses = self._brake.excesses(work)
        for excess in excesses:
            if excess.limit not in excess.budget.exceeded:
                self._record(excess, record)
        if self._brake.action == "stop":
            for budget in record.budgets:
                if budget.stopped_by is not None:  # for good: a loop may catch the stop, and try again
                    stop: Excess = budget.stopped_by
                    return stop
        for calls in open_calls.values():
            calls.add(record)
        return None

    def _record(self, excess: Excess, record: SpanRecord) -> None:
        """Tell the observers, keep the trace, and refuse each operation from here up to the one that has the limit."""
        budget = excess.budget
        stops = self._brake.action == "stop"
        budget.exceeded.add(excess.limit)
        if stops:
            budget.stopped_by = budget.stopped_by or excess
        event = LimitReached(excess.limit, self._brake.action, excess.allowed, excess.used)
        self._events.in_span(event, record.parent, (record.parent or record).context, record.session_context)
        if not stops:
            record.stamp({keys.LIMIT: excess.limit})
        above = record.parent
        while stops and above is not None and budget in above.budgets:
            marks = {keys.LIMIT: excess.limit}
            if above.tracked is not None and not above.has_ended:
                above.tracked.operation.refusal = excess.limit
                marks |= {keys.STATUS: "refused", keys.REFUSAL_REASON: excess.limit}
            if not above.has_ended:
                above.stamp(marks)
            above = above.parent


def _operation_around(record: SpanRecord) -> Operation | None:
    """Reads no open span: a blank one would be guessed at too soon, and give the wrong labels to its run."""
    above = record.parent
    while above is not None:
        if above.tracked is not None:
            return above.tracked.operation
        above = above.parent
    return None


def _needs_own_budgets(parent: SpanRecord | None, kind: Kind | None) -> bool:
    """Whether what may be a workflow or an agent is a run of its own, and so must not pay for those before it."""
    shared = next((budget for budget in parent.budgets if budget.is_per_run), None) if parent else None
    if shared is None or not shared.root_id:
        return True
    # A worker that some run once started has that run's context for good.
    return shared.has_ended and shared.stopped_by is None and kind in _RUNS


def _note_unstoppable_call(record: SpanRecord) -> None:
    for budget in record.budgets:
        budget.has_unstoppable_calls = True
        if budget.limits and not budget.only_keeps_trace:
            advice = "Only a tool call or a step between them can be, such as agent_otel.step()"
            log.once.warn("unstoppable", f"{record.name!r} spans are made too late to be stopped by a limit. {advice}")


def _open_calls(budget: Budget, record: SpanRecord, kind: Kind | None) -> set[SpanRecord]:
    """Those of the span's own library. Another library's open span may be for this very call."""
    calls: set[SpanRecord] = budget.open_calls.setdefault((kind or "", record.library), set())
    calls.difference_update([call for call in calls if call.has_ended])
    return calls


def _encloses(call: SpanRecord, record: SpanRecord) -> bool:
    above = record.parent
    while above is not None and above is not call:
        above = above.parent
    return above is call


def _arguments_of(record: SpanRecord, kind: Kind | None) -> Json:
    if kind != "tool":
        return None
    if record.library != keys.SCOPE:
        return content_on(record.attributes, content.INPUT_KEYS)
    details = next_tool_call.details
    next_tool_call.details = None
    return details.input if details is not None else None
