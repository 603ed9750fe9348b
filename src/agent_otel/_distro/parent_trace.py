"""Continues the trace of the process that started this one."""

import os

from opentelemetry import context, trace
from opentelemetry.trace.propagation.tracecontext import TraceContextTextMapPropagator

from agent_otel._runtime import log


def continue_callers_trace() -> None:
    """For this thread, and the tasks and threads that it starts."""
    carrier = {name: os.environ.get(name.upper(), "").strip() for name in ("traceparent", "tracestate")}
    if not carrier["traceparent"] or trace.get_current_span().get_span_context().is_valid:
        return
    continued = TraceContextTextMapPropagator().extract(carrier, context.get_current())
    if trace.get_current_span(continued).get_span_context().is_valid:
        context.attach(continued)
    else:
        log.warn("TRACEPARENT is ignored: expected 00-<32 hex digits>-<16 hex digits>-<flags>")
