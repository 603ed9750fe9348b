"""A light form in which most spans wait for export.

An SDK span is a dozen objects, and a queue of them gives the garbage collector more work than encoding them takes.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

from opentelemetry.sdk.resources import Resource
from opentelemetry.sdk.trace import ReadableSpan
from opentelemetry.sdk.util.instrumentation import InstrumentationScope
from opentelemetry.trace import SpanContext, SpanKind, Status, StatusCode

from agent_otel._compat.spans import attributes_of, basics_of, is_plain, results_of
from agent_otel._export.conventions import Missing
from agent_otel._model import keys


class PlainSpan(NamedTuple):
    """A span with no events, links or status description, as one tuple."""

    context: SpanContext
    parent: SpanContext | None
    name: str
    instrumentation_scope: InstrumentationScope | None
    resource: Resource
    start_time: int | None
    kind: SpanKind
    status_code: StatusCode
    end_time: int | None
    attributes: Mapping[str, Any]
    missing: Missing | None

    def whole(self) -> ReadableSpan:
        parts = self._asdict()
        missing = parts.pop("missing")
        span = ReadableSpan(status=Status(parts.pop("status_code")), **parts)
        setattr(span, keys.MISSING_ATTRIBUTES, missing)
        return span


def lightened(span: ReadableSpan) -> PlainSpan | ReadableSpan:
    """The span as a `PlainSpan` if that loses nothing, or else the span itself."""
    kind, status, end_time = results_of(span)
    if status.description or not is_plain(span):
        return span
    missing = getattr(span, keys.MISSING_ATTRIBUTES, None)
    return PlainSpan(*basics_of(span), kind, status.status_code, end_time, attributes_of(span), missing)
