"""Cuts one giant span or log record until its request fits."""

from collections.abc import Iterator
from typing import Any

from agent_otel._model import keys
from agent_otel._model.values import CUT
from agent_otel._runtime import health

_SHORTEST = 16


def cut_to_fit(request: Any, max_bytes: int) -> bool:
    """Cut the request's first item, longest texts and lists first. Return whether the request now fits."""
    item = next(_items(request), None)
    if item is None:
        return False
    if not any(attribute.key == keys.TRUNCATED for attribute in item.attributes):
        health.dropped("cut_to_fit")
        item.attributes.add(key=keys.TRUNCATED).value.bool_value = True
    limit = max_bytes
    while request.ByteSize() > max_bytes and limit > _SHORTEST:
        limit //= 2
        _cut(item, limit)
    return bool(request.ByteSize() <= max_bytes)


def _items(request: Any) -> Iterator[Any]:
    for resource in getattr(request, "resource_spans", ()):
        yield from (span for scope in resource.scope_spans for span in scope.spans)
    for resource in getattr(request, "resource_logs", ()):
        yield from (record for scope in resource.scope_logs for record in scope.log_records)


def _cut(message: Any, limit: int) -> None:
    for field, value in message.ListFields():
        if isinstance(value, str):
            if len(value) > limit and field.name != "key":
                setattr(message, field.name, value[:limit] + CUT)
        elif field.name == "bytes_value":
            message.bytes_value = value[:limit]
        elif hasattr(value, "ListFields"):
            _cut(value, limit)
        elif field.message_type is not None:
            if field.name == "values":
                del value[max(limit // _SHORTEST, 1) :]
            for member in value:
                _cut(member, limit)
