"""Estimates of the memory that buffered items take."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

from agent_otel._compat.spans import attributes_of, has_events

if TYPE_CHECKING:
    from opentelemetry.sdk.trace import ReadableSpan


_SPAN_BYTES = 2500  # an SDK span with no attributes
_VALUE_BYTES = 50


def size_of(values: Iterable[object]) -> int:
    size = 0
    for value in values:
        if type(value) is str:
            size += _VALUE_BYTES + len(value)
        elif type(value) is int or value is None:
            size += _VALUE_BYTES
        elif isinstance(value, str | bytes):
            size += _VALUE_BYTES + len(value)
        elif isinstance(value, Mapping):
            size += _VALUE_BYTES + size_of(value.values())
        elif isinstance(value, tuple | list):
            size += _VALUE_BYTES + size_of(value)
        else:
            size += _VALUE_BYTES
    return size


def size_of_span(span: "ReadableSpan") -> int:
    size = _SPAN_BYTES + len(span.name) + size_of(attributes_of(span).values())
    if has_events(span):
        size += size_of(event.attributes for event in span.events) + len(span.status.description or "")
    return size
