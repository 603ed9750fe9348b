"""Leads from a log line or an exemplar back to its span. Needs the OTel API, so only the observers import it."""

from opentelemetry.context import Context
from opentelemetry.trace import NonRecordingSpan, SpanContext, TraceFlags, set_span_in_context

from agent_otel._model.events import EventContext
from agent_otel._model.operation import Operation

NO_SPAN = Context({"agent_otel.no_span": True})  # not empty, which the SDK takes to mean the current context


def context_of(about: Operation | EventContext) -> Context:
    span = NonRecordingSpan(SpanContext(about.trace_id, about.span_id, False, TraceFlags(about.exported)))
    return set_span_in_context(span, NO_SPAN)
