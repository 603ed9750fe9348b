"""Ties each event, such as a decision or a score, to the operation in which it occurred."""

import time

from opentelemetry.trace import SpanContext

from agent_otel._compat.spans import add_attributes
from agent_otel._model import keys
from agent_otel._model.events import AgentEvent, EventContext, Refusal, Score
from agent_otel._model.operation import Operation
from agent_otel._model.session import NO_SESSION, SessionContext
from agent_otel._pipeline.ancestry import Ancestry
from agent_otel._pipeline.dispatch import Dispatcher
from agent_otel._pipeline.evaluations import EvaluationPairs
from agent_otel._pipeline.operations import Operations
from agent_otel._pipeline.span_record import SpanRecord
from agent_otel._pipeline.tracked import TrackedOperation


class Events:
    """Hands events to the observers, each with where it occurred. Runs under the process lock."""

    def __init__(self, operations: Operations, ancestry: Ancestry, dispatcher: Dispatcher) -> None:
        self._operations = operations
        self._ancestry = ancestry
        self._dispatcher = dispatcher
        self._evaluations = EvaluationPairs()

    def in_span(
        self, event: AgentEvent, record: SpanRecord | None, context: SpanContext, session_context: SessionContext
    ) -> None:
        tracked = self._operations.around(record)
        if isinstance(event, Refusal):
            if tracked is not None and tracked.operation.refusal is not None:
                return
            _refuse(tracked, record, event)
        env = self._ancestry.latest_env
        if record is not None:
            env = self._ancestry.env_of(record.resource)
        where = EventContext(
            operation=tracked.operation if tracked else None,
            session_context=session_context,
            env=env,
            tenant=self._ancestry.tenant_of(session_context),
            trace_id=context.trace_id,
            span_id=context.span_id,
            exported=context.trace_flags.sampled,
            time_ns=time.time_ns(),
        )
        self._dispatcher.event_occurred(event, where)

    def in_trace(self, event: AgentEvent, trace_id: int, span_id: int, callers_session: SessionContext) -> None:
        """For a run of which we know only ids. The caller's own session gives the tenant, and nothing else."""
        where = EventContext(
            operation=None,
            session_context=NO_SESSION,
            env=self._ancestry.latest_env,
            tenant=self._ancestry.tenant_of(callers_session),
            trace_id=trace_id,
            span_id=span_id,
            exported=False,
            time_ns=time.time_ns(),
        )
        self._dispatcher.event_occurred(event, where)

    def evaluation_on_span(self, score: Score, record: SpanRecord) -> None:
        """It belongs to the span's session, whichever is current as the span ends."""
        if not self._evaluations.is_repeat(score, record.context, "span_event"):
            self.in_span(score, record, record.context, record.session_context)

    def evaluation_in_log(
        self, score: Score, record: SpanRecord | None, about: SpanContext, callers_session: SessionContext
    ) -> None:
        """The span that it is about may be long gone, or another process's."""
        if not about.trace_id:
            self.in_span(score, None, about, callers_session)
        elif self._evaluations.is_repeat(score, about, "log_record"):
            return
        elif record is not None and record.trace_id == about.trace_id:
            self.in_span(score, record, record.context, record.session_context)
        else:
            self.in_trace(score, about.trace_id, about.span_id, callers_session)

    def on_operation(self, operation: Operation, event: AgentEvent) -> None:
        where = EventContext(
            operation=operation,
            session_context=operation.session_context,
            env=operation.env,
            tenant=operation.tenant,
            trace_id=operation.trace_id,
            span_id=operation.span_id,
            exported=operation.exported,
            time_ns=time.time_ns(),
        )
        self._dispatcher.event_occurred(event, where)


def _refuse(tracked: TrackedOperation | None, current: SpanRecord | None, refusal: Refusal) -> None:
    """Mark the operation and its span. Outside any, the current span is marked, so that its trace is still kept."""
    lead = None
    if tracked is not None:
        tracked.operation.refusal = refusal.reason
        lead = tracked.lead
    for reference in (lead, current):
        if reference is not None and (span := reference()) is not None and span.is_recording():
            add_attributes(span, {keys.STATUS: "refused", keys.REFUSAL_REASON: refusal.reason})
            return
