"""Scrubs and encodes spans, in less time than the official encoder takes to encode them.

Most of a span is like the last one: its name, its kind and most attributes. Protobuf messages merge when their bytes
are joined, so each such piece is scrubbed and encoded once, by the official code, and then only looked up. A long text
is copied twice on its way into the request: to encode it, and to join the pieces.
"""

import re
import struct
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

from opentelemetry.exporter.otlp.proto.common.trace_encoder import encode_spans
from opentelemetry.proto.common.v1.common_pb2 import AnyValue, ArrayValue, KeyValue
from opentelemetry.proto.trace.v1.trace_pb2 import ResourceSpans, Span
from opentelemetry.sdk.trace import ReadableSpan
from opentelemetry.trace import DEFAULT_TRACE_STATE

from agent_otel._compat.spans import attributes_of
from agent_otel._export.conventions import completed
from agent_otel._export.plain_spans import PlainSpan, lightened
from agent_otel._export.scrubbing import Scrubber
from agent_otel._model import keys

_MAX_PIECES = 4096
_MAX_REMEMBERED_LENGTH = 200
_OWN_FIELDS = ("trace_id", "span_id", "parent_span_id", "start_time_unix_nano", "end_time_unix_nano")
_VALUE_FIELDS = {str: "string_value", bool: "bool_value", int: "int_value", float: "double_value"}
# The ids and times in protobuf's wire format: each is a tag, a length if it is bytes, and the value.
_pack_ids = struct.Struct(">2s16s2sQ").pack
_pack_parent = struct.Struct(">2sQ").pack
_pack_times = struct.Struct("<cQcQ").pack
# The tags of fields that have a length.
_RESOURCE_SPANS = _KEY = _STRING_VALUE = 0x0A
_SCOPE_SPANS = _SPANS = _VALUE = 0x12
_ATTRIBUTES = 0x4A
_pack_double = struct.Struct("<d").pack
# A run's id is new for each run, and has no shape of a secret. So one stands for all when they are scrubbed.
_SOME_ID = "0123456789abcdef"
_is_run_id = re.compile(r"[0-9a-f]{16}").fullmatch
_OUR_AMOUNTS = {
    key: Span(attributes=[KeyValue(key=key, value=AnyValue(double_value=1))]).SerializeToString()[:-8]
    for key in (keys.COST, f"{keys.RUN_PREFIX}cost_usd")
}


class SpanEncoder:
    """Turns a batch of spans into the bytes of an OTLP request, with a bounded cache of the pieces that spans share."""

    def __init__(self, scrubber: Scrubber) -> None:
        self._scrubber = scrubber
        self._pieces: dict[object, bytes] = {}

    def __call__(self, batch: Sequence[PlainSpan | ReadableSpan]) -> bytes:
        by_origin = defaultdict[tuple[int, int], list[PlainSpan | ReadableSpan]](list)
        for span in batch:
            by_origin[id(span.resource), id(span.instrumentation_scope)].append(span)
        request = []
        with self._scrubber.expecting(_attributes_in(batch)):
            for spans in by_origin.values():
                request += self._resource_spans(spans)
        return b"".join(request)

    def _resource_spans(self, spans: Sequence[PlainSpan | ReadableSpan]) -> list[bytes]:
        """The pieces of one `ResourceSpans`, for spans that have the same resource and scope."""
        first = spans[0]
        resource = self._official(
            ReadableSpan("", first.context, resource=first.resource, instrumentation_scope=first.instrumentation_scope)
        )
        scope = resource.scope_spans.pop()
        scope.ClearField("spans")
        pieces = [scope.SerializeToString()]
        for span in spans:
            plain = span
            if not isinstance(plain, PlainSpan):
                plain = lightened(plain)
            parts = None
            if isinstance(plain, PlainSpan):
                parts = self._from_pieces(plain)
            if parts is None:
                parts = [self._official_span(span).SerializeToString()]
            pieces.append(_header(_SPANS, sum(map(len, parts))))
            pieces += parts
        length = sum(map(len, pieces))
        start = resource.SerializeToString() + _header(_SCOPE_SPANS, length)
        return [_header(_RESOURCE_SPANS, len(start) + length), start, *pieces]

    def _official(self, span: ReadableSpan) -> ResourceSpans:
        """Encode one span with the official encoder."""
        return encode_spans([self._scrubber.span(span)]).resource_spans[0]

    def _official_span(self, span: PlainSpan | ReadableSpan) -> Span:
        if isinstance(span, PlainSpan):
            span = span.whole()
        return self._official(span).scope_spans[0].spans[0]

    def _from_pieces(self, span: PlainSpan) -> list[bytes] | None:
        """A span's encoding, mostly in cached pieces. None for a span that needs the official encoder."""
        context, parent, name, _, _, start_ns, kind, status_code, end_ns, attributes, missing = span
        if self._scrubber.adds_conventions:
            attributes = completed(attributes, missing)
        if "value" in attributes:  # whether that one is a secret depends on the `name` or `key` beside it
            return None
        pieces = self._pieces
        state = context.trace_state
        header = ""
        if state is not DEFAULT_TRACE_STATE and state:
            header = state.to_header()
        outline_key = (name, id(kind), id(status_code), parent and parent.is_remote, header)  # an enum is slow to hash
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
                if type(value) is str and len(value) > _MAX_REMEMBERED_LENGTH:
                    parts += self._long_text(key, value)
                else:
                    parts.append(pieces.get((key, value, type(value))) or self._attribute(key, value))
        except (struct.error, KeyError, TypeError, ValueError):
            return None
        return parts

    def _outline(self, span: PlainSpan) -> bytes:
        """Encode what similar spans share: all but the ids, times and attributes."""
        outline = self._official_span(span._replace(attributes={}, missing=None))
        for field in _OWN_FIELDS:
            outline.ClearField(field)  # type: ignore[arg-type]
        return outline.SerializeToString()

    def _long_text(self, key: str, value: str) -> tuple[bytes, ...]:
        scrubbed = self._scrubber.attributes({key: value})
        if not scrubbed:
            return ()
        text = scrubbed[key].encode()  # a KeyError, as below
        name = key.encode()
        string = _header(_STRING_VALUE, len(text))
        pair = _header(_KEY, len(name)) + name + _header(_VALUE, len(string) + len(text)) + string
        return _header(_ATTRIBUTES, len(pair) + len(text)) + pair, text

    def _attribute(self, key: str, value: Any) -> bytes:
        if type(value) is float and key in _OUR_AMOUNTS:  # seldom the same twice, and never a secret
            return _OUR_AMOUNTS[key] + _pack_double(value)
        if key == keys.CONVERSATION_ID and type(value) is str and value != _SOME_ID and _is_run_id(value):
            like = self._pieces.get((key, _SOME_ID, str)) or self._attribute(key, _SOME_ID)
            return self._remember((key, value, str), 0, like.replace(_SOME_ID.encode(), value.encode()))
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


def _attributes_in(batch: Sequence[PlainSpan | ReadableSpan]) -> Iterator[Any]:
    for span in batch:
        if isinstance(span, PlainSpan):
            yield span.attributes
        else:
            yield attributes_of(span)
            yield from (event.attributes or {} for event in span.events)


def _header(tag: int, length: int) -> bytes:
    """What comes before a field's bytes: its tag, and its length as a varint."""
    if length < 0x80:
        return bytes((tag, length))
    if length < 0x4000:
        return bytes((tag, length & 0x7F | 0x80, length >> 7))
    header = [tag]
    while length >= 0x80:
        header.append(length & 0x7F | 0x80)
        length >>= 7
    return bytes((*header, length))


def _any_value(value: Any) -> Any:
    if type(value) is tuple:
        return AnyValue(array_value=ArrayValue(values=map(_any_value, value)))
    return AnyValue(**{_VALUE_FIELDS[type(value)]: value})
