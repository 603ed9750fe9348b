"""The last resort for a request that is still too large after `shortening`: it cuts any field, whatever it holds."""

from typing import Any

from opentelemetry.proto.collector.logs.v1.logs_service_pb2 import ExportLogsServiceRequest
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest

from agent_otel._model import keys
from agent_otel._model.values import CUT

_SHORTEST = 16


def cut_to_fit(signal: str, payload: bytes, max_bytes: int) -> bytes:
    """Cut a request's one span or log record, longest texts and lists first. The result may still not fit."""
    request: Any
    if signal == "traces":
        request = ExportTraceServiceRequest.FromString(payload)
        item = request.resource_spans[0].scope_spans[0].spans[0]
    else:
        request = ExportLogsServiceRequest.FromString(payload)
        item = request.resource_logs[0].scope_logs[0].log_records[0]
    if not any(attribute.key == keys.TRUNCATED for attribute in item.attributes):
        item.attributes.add(key=keys.TRUNCATED).value.bool_value = True
    limit = max_bytes
    while request.ByteSize() > max_bytes and limit > _SHORTEST:
        limit //= 2
        _cut(item, limit)
    return bytes(request.SerializeToString())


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
