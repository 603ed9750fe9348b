"""Estimates of the memory that buffered items take. A value that two items share is counted for each."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from agent_otel._compat.spans import attributes_of, is_plain, results_of

if TYPE_CHECKING:
    from opentelemetry.sdk.trace import ReadableSpan


_SPAN_BYTES = 3000  # an SDK span with no attributes, and our notes on it
_EVENT_BYTES = 600  # an event or a link with no attributes
_CONTAINER_BYTES = 180
_KEY_BYTES = 90  # a string with no characters, and its place in a dictionary
_VALUE_BYTES = 16  # a value's place in a list, and what the allocator rounds up
_NUMBER_BYTES = 40


def size_of(values: Iterable[object]) -> int:
    size = 0
    for value in values:
        if type(value) is str:
            size += _VALUE_BYTES + value.__sizeof__()  # one emoji makes each character take four bytes
        elif type(value) is int or value is None:
            size += _NUMBER_BYTES
        elif type(value) is dict:  # as below, but far quicker to tell
            size += _CONTAINER_BYTES + size_of(value) + size_of(value.values())
        elif isinstance(value, str | bytes):
            size += _VALUE_BYTES + value.__sizeof__()
        elif isinstance(value, tuple | list):
            size += _CONTAINER_BYTES // 2 + size_of(value)
        elif isinstance(value, Mapping):
            size += _CONTAINER_BYTES + size_of(value) + size_of(value.values())
        else:
            size += _NUMBER_BYTES
    return size


def size_of_span(span: "ReadableSpan") -> int:
    size = size_of_plain_span(span.name, attributes_of(span))
    if description := results_of(span)[1].description:
        size += description.__sizeof__()
    if not is_plain(span):
        size += size_of(event.name for event in span.events)
        parts = [event.attributes for event in span.events] + [link.attributes for link in span.links]
        size += sum(_EVENT_BYTES + _size_of_attributes(attributes or {}) for attributes in parts)
    return size


def size_of_plain_span(name: str, attributes: Mapping[str, Any]) -> int:
    """Of a span with no events, links or status description."""
    return _SPAN_BYTES + len(name) + _size_of_attributes(attributes)


def _size_of_attributes(attributes: Mapping[str, Any]) -> int:
    return _KEY_BYTES * len(attributes) + len("".join(attributes)) + size_of(attributes.values())
