"""Ties each event, such as a decision or a score, to the operation in which it occurred."""

import time

from opentelemetry.sdk.trace import ReadableSpan
from opentelemetry.trace import SpanContext

from agent_otel._compat.spans import add_attributes
from agent_otel._dialects.fields import first_text
from agent_otel._model import keys
from agent_otel._model.events import AgentEvent, EventContext, Refusal, Score
from agent_otel._model.operation import Operation
from agent_otel._model.session import NO_SESSION, SessionContext
from agent_otel._model.values import number
from agent_otel._pipeline.ancestry import Ancestry
from agent_otel._pipeline.dispatch import Dispatcher
from agent_otel._pipeline.operations import Operations
from agent_otel._pipeline.span_record import SpanRecord
from agent_otel._pipeline.tracked import TrackedOperation


def scores_on(span: ReadableSpan) -> list[Score]:
    """The span's evaluation events. The conventions give a score no range, so it is taken to be (0, 1)."""
    results = (event.attributes or {} for event in span.events if event.name == keys.EVALUATION_EVENT)
    return [
        Score(scorer, number(result.get("gen_ai.evaluation.score.value")), (0, 1))
        for result in results
        if (scorer := first_text(result, "gen_ai.evaluation.name"))
    ]


class Events:
    """Hands events to the observers, each with where it occurred. Runs under the process lock."""

    def __init__(self, operations: Operations, ancestry: Ancestry, dispatcher: Dispatcher) -> None:
        self._operations = operations
        self._ancestry = ancestry
        self._dispatcher = dispatcher

    def in_span(
        self, event: AgentEvent, record: SpanRecord | None, context: SpanContext, session_context: SessionContext | None
    ) -> None:
        tracked = self._operations.around(record)
        if isinstance(event, Refusal):
            if tracked is not None and tracked.operation.refusal is not None:
                return
            _refuse(tracked, record, event)
        env = self._ancestry.latest_env
        if record is not None:
            env = self._ancestry.env_of(record.resource)
            session_context = session_context or record.session_context
        session_context = session_context or NO_SESSION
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
