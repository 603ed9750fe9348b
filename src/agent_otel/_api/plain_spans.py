"""Spans that are no operation. Safe without OpenTelemetry."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, overload

from agent_otel._api import otel, targets
from agent_otel._api.handle import Handle
from agent_otel._api.span_maker import Blueprint, F, SpanMaker
from agent_otel._model import values

if TYPE_CHECKING:
    from opentelemetry.trace import Span


def start_span(name: str | None, attributes: Mapping[str, object] | None = None) -> "SpanMaker[Span]":
    """A context manager that gives the span. Without an SDK that span ignores every call."""
    return SpanMaker(name, lambda final: Blueprint(final, values.attributes(attributes)), lambda handle: handle.span)


@overload
def traced(name: str | None = None, attributes: Mapping[str, object] | None = None) -> "SpanMaker[Span]": ...
@overload
def traced(name: F, attributes: Mapping[str, object] | None = None) -> F: ...
def traced(name: Any = None, attributes: Mapping[str, object] | None = None) -> Any:
    """A decorator that puts each call in a span."""
    if targets.is_name(name):
        return start_span(name, attributes)
    return start_span(None, attributes)(name)


def record_exception(error: BaseException, span: "Span | None" = None) -> None:
    """Record an exception that was caught, and mark the span, by default the current one, as failed."""
    if otel.active_tracer() is not None:
        Handle(span or otel.api().trace.get_current_span()).fail(error)
