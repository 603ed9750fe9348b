"""Scrubs and encodes spans, in a third of the official encoder's time.

Most of a span is like the last one: its name, its kind and most attributes. Protobuf messages merge when their bytes
are joined, so each such piece is scrubbed and encoded once, by the official code, and then only looked up.
"""

import struct
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

from opentelemetry.exporter.otlp.proto.common.trace_encoder import encode_spans
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest
from opentelemetry.proto.common.v1.common_pb2 import AnyValue, ArrayValue, KeyValue
from opentelemetry.proto.trace.v1.trace_pb2 import Span
from opentelemetry.sdk.trace import ReadableSpan
from opentelemetry.trace import DEFAULT_TRACE_STATE

from agent_otel._export.plain_spans import PlainSpan, lightened
from agent_otel._export.scrubbing import Scrubber

_MAX_PIECES = 4096
_MAX_REMEMBERED_LENGTH = 200
_OWN_FIELDS = ("trace_id", "span_id", "parent_span_id", "start_time_unix_nano", "end_time_unix_nano")
_VALUE_FIELDS = {str: "string_value", bool: "bool_value", int: "int_value", float: "double_value"}
# The ids and times in protobuf's wire format: each is a tag, a length if it is bytes, and the value.
_pack_ids = struct.Struct(">2s16s2sQ").pack
_pack_parent = struct.Struct(">2sQ").pack
_pack_times = struct.Struct("<cQcQ").pack


class SpanEncoder:
    """Turns a batch of spans into an OTLP request, with a bounded cache of the encoded pieces that spans share."""

    def __init__(self, scrubber: Scrubber) -> None:
        self._scrubber = scrubber
        self._pieces: dict[object, bytes] = {}

    def __call__(self, batch: Sequence[PlainSpan | ReadableSpan]) -> ExportTraceServiceRequest:
        by_origin = defaultdict[tuple[int, int], list[PlainSpan | ReadableSpan]](list)
        for span in batch:
            by_origin[id(span.resource), id(span.instrumentation_scope)].append(span)
        request = ExportTraceServiceRequest()
        for first, *others in by_origin.values():
            part = self._official(first)  # which also gives the resource and the scope
            add: Callable[[], Span] = part.resource_spans[0].scope_spans[0].spans.add
            for span in others:
                plain = span
                if not isinstance(plain, PlainSpan):
                    plain = lightened(plain)
                encoded = None
                if isinstance(plain, PlainSpan):
                    encoded = self._from_pieces(plain)
                if encoded is None:
                    encoded = _only_span(self._official(span)).SerializeToString()
                add().MergeFromString(encoded)
            request.MergeFrom(part)
        return request

    def _official(self, span: PlainSpan | ReadableSpan) -> ExportTraceServiceRequest:
        """Encode one span with the official encoder."""
        if isinstance(span, PlainSpan):
            span = span.whole()
        return encode_spans([self._scrubber.span(span)])

    def _from_pieces(self, span: PlainSpan) -> bytes | None:
        """Join a span's encoding from cached pieces. Return None for a span that needs the official encoder."""
        context, parent, name, _, _, start_ns, kind, status_code, end_ns, attributes = span
        if "value" in attributes:  # whether that one is a secret depends on the `name` or `key` beside it
            return None
        pieces = self._pieces
        state = context.trace_state
        header = ""
        if state is not DEFAULT_TRACE_STATE and state:
            header = state.to_header()
        outline_key = (name, kind, status_code, parent and parent.is_remote, header)
        try:
            parent_id = b""
            if parent:
                parent_id = _pack_parent(b"\x22\x08", parent.span_id)
            parts = [
                _pack_ids(b"\x0a\x10", context.trace_id.to_bytes(16), b"\x12\x08", context.span_id),
                parent_id,
                _pack_times(b"\x39", start_ns, b"\x41", end_ns),
                pieces.get(outline_key) or self._remember(outline_key, len(name), self._outline(span)),
            ]
            for key, value in attributes.items():
                parts.append(pieces.get((key, value, type(value))) or self._attribute(key, value))
        except (struct.error, KeyError, TypeError, ValueError):
            return None
        return b"".join(parts)

    def _outline(self, span: PlainSpan) -> bytes:
        """Encode what similar spans share: all but the ids, times and attributes."""
        outline = _only_span(self._official(span._replace(attributes={})))
        for field in _OWN_FIELDS:
            outline.ClearField(field)  # type: ignore[arg-type]
        return outline.SerializeToString()

    def _attribute(self, key: str, value: Any) -> bytes:
        length = len(key)
        if type(value) is str:
            length += len(value)
        pairs = []
        if scrubbed := self._scrubber.attributes({key: value}):
            # A key that was itself masked may now equal another. Its KeyError sends the span to the official encoder.
            pairs = [KeyValue(key=key, value=_any_value(scrubbed[key]))]
        encoded = Span(attributes=pairs).SerializeToString()
        if type(value) in (float, tuple):
            return encoded
        return self._remember((key, value, type(value)), length, encoded)

    def _remember(self, key: object, length: int, encoded: bytes) -> bytes:
        if length <= _MAX_REMEMBERED_LENGTH:
            if len(self._pieces) >= _MAX_PIECES:
                self._pieces.clear()
            self._pieces[key] = encoded
        return encoded


def _any_value(value: Any) -> Any:
    if type(value) is tuple:
        return AnyValue(array_value=ArrayValue(values=map(_any_value, value)))
    return AnyValue(**{_VALUE_FIELDS[type(value)]: value})


def _only_span(request: ExportTraceServiceRequest) -> Span:
    return request.resource_spans[0].scope_spans[0].spans[0]
