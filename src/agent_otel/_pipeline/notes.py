"""Ties facts to the operation in which they came up. Runs under the process lock."""

import time

from opentelemetry.sdk.trace import ReadableSpan
from opentelemetry.trace import SpanContext

from agent_otel._dialects.fields import first_text
from agent_otel._model import keys
from agent_otel._model.events import AgentEvent, EventContext, Refusal, Score
from agent_otel._model.operation import Operation
from agent_otel._model.session import NO_SESSION, SessionContext
from agent_otel._model.values import number
from agent_otel._pipeline.group import Group
from agent_otel._pipeline.node import Node
from agent_otel._pipeline.observers import Observers
from agent_otel._pipeline.placement import Placer
from agent_otel._pipeline.tracker import Tracker


def scores_on(span: ReadableSpan) -> list[Score]:
    """The conventions give a score no range, so it is taken to be (0, 1)."""
    results = (event.attributes or {} for event in span.events if event.name == "gen_ai.evaluation.result")
    return [
        Score(scorer, number(result.get("gen_ai.evaluation.score.value")), (0, 1))
        for result in results
        if (scorer := first_text(result, "gen_ai.evaluation.name"))
    ]


class Notes:
    def __init__(self, tracker: Tracker, placer: Placer, observers: Observers) -> None:
        self._tracker = tracker
        self._placer = placer
        self._observers = observers

    def note(
        self, event: AgentEvent, node: Node | None, context: SpanContext, session_context: SessionContext | None
    ) -> None:
        nearest = self._tracker.nearest(node)
        group = nearest.group if nearest is not None else None
        if isinstance(event, Refusal):
            if group is not None and group.operation.refusal is not None:
                return
            _refuse(group, node, event)
        session_context = session_context or (node.session_context if node is not None else NO_SESSION)
        where = EventContext(
            operation=group.operation if group is not None else None,
            session_context=session_context,
            env=self._placer.latest_env if node is None else self._placer.env(node.resource),
            tenant=self._placer.tenant(session_context),
            trace_id=context.trace_id,
            span_id=context.span_id,
            exported=context.trace_flags.sampled,
            time_ns=time.time_ns(),
        )
        self._observers.event_occurred(event, where)

    def note_on(self, it: Operation, event: AgentEvent) -> None:
        where = EventContext(
            it, it.session_context, it.env, it.tenant, it.trace_id, it.span_id, it.exported, time.time_ns()
        )
        self._observers.event_occurred(event, where)


def _refuse(group: Group | None, current: Node | None, refusal: Refusal) -> None:
    """Outside any operation the current span is marked, so that its trace is kept all the same."""
    if group is not None:
        group.operation.refusal = refusal.reason
    for node in (group.lead if group is not None else None, current):
        if node is not None and (span := node()) is not None and span.is_recording():
            span.set_attributes({keys.STATUS: "refused", keys.REFUSAL_REASON: refusal.reason})
            return
