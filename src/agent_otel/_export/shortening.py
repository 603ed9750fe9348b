"""Shortens a span or log record that is too large to send. Media goes first, and then the oldest text.

This comes before redaction, which would take long on what is about to be thrown away. JSON still parses afterwards.
"""

import copy
import dataclasses
import json
import re
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from opentelemetry.sdk.trace import Event, ReadableSpan

from agent_otel._compat.edited_span import EditedSpan
from agent_otel._compat.spans import attributes_of
from agent_otel._model import keys
from agent_otel._model.values import CUT
from agent_otel._redaction.media import SLICE, media_in
from agent_otel._redaction.redactor import Redactor

_MIN_MEDIA_LENGTH = 4096  # a shorter run may be part of a token, whose other parts would then not be recognised
_MARGIN = 65_536  # how far past a cut we redact, so that no half of a secret is left
_SCALAR_BYTES = 24
_SMALLEST_BYTES = 64  # nothing useful fits in less
_RESERVE_BYTES = 4096  # for the resource, the scope and the like
_INDEX = re.compile(r"\.\d+\.")
_TOKEN_CHARACTERS = re.compile(r"[A-Za-z0-9+/=_.-]*+")
_NAMES = ("name", "key")  # these can make the `value` beside them a secret


class Shortener:
    """Gives a copy of an item that fits in about `max_bytes`, or the item itself if it already does."""

    def __init__(self, redactor: Redactor, max_bytes: int) -> None:
        self._redactor = redactor
        self._max_bytes = max_bytes - _RESERVE_BYTES
        self._excess = 0

    def span(self, span: ReadableSpan) -> ReadableSpan:
        parts = self._fit_all([attributes_of(span), *(event.attributes or {} for event in span.events)])
        if parts is None:
            return span
        events = [Event(event.name, part, event.timestamp) for event, part in zip(span.events, parts[1:], strict=True)]
        return EditedSpan(span, attributes={**parts[0], keys.TRUNCATED: True}, events=events)

    def log(self, readable: Any) -> Any:
        record = copy.copy(readable.log_record)
        parts = self._fit_all([record.attributes or {}, {"body": record.body}])
        if parts is None:
            return readable
        record.attributes = {**parts[0], keys.TRUNCATED: True}
        record.body = parts[1]["body"]
        return dataclasses.replace(readable, log_record=record)

    def _fit_all(self, parts: Sequence[Mapping[str, Any]]) -> list[dict[str, Any]] | None:
        """Sets of attributes that share the limit. None if they fit as they are."""
        self._excess = sum(_plain_size(value) + len(key) for part in parts for key, value in part.items())
        self._excess -= self._max_bytes
        if self._excess <= 0:
            return None
        fitted = [{key: self._without_media(value) for key, value in part.items()} for part in parts]
        if self._excess <= 0:
            return fitted
        sizes = {(index, key): _plain_size(value) for index, part in enumerate(fitted) for key, value in part.items()}
        room = self._max_bytes - sum(len(key) + _SCALAR_BYTES for _, key in sizes)
        for (index, key), allowed in _shares(sizes, room).items():
            if sizes[index, key] > allowed:
                fitted[index][key] = self._fit(fitted[index][key], allowed, is_quoted=False)
        return fitted

    def _without_media(self, value: Any) -> Any:
        """Takes out media, the oldest first, until there is no excess."""
        if self._excess <= 0:
            return value
        if isinstance(value, Mapping):
            return {key: self._without_media(member) for key, member in value.items()}
        if isinstance(value, list | tuple):
            return [self._without_media(item) for item in value]
        if isinstance(value, bytes) and len(value) >= _MIN_MEDIA_LENGTH:
            self._excess -= len(value)
            return b""
        if not isinstance(value, str):
            return value
        kept = []
        position = 0
        for start, end in media_in(value):
            if self._excess > 0 and end - start >= _MIN_MEDIA_LENGTH:
                before = value[position:start]
                if before.endswith("\\"):  # the run's first characters complete an escape
                    before += value[start : start + (5 if value[start] == "u" else 1)]
                kept.append(before)
                position = end
                while position < end + 2 and value.startswith("=", position):  # its padding
                    position += 1
                self._excess -= end - start - _SCALAR_BYTES
        return CUT.join([*kept, value[position:]])

    def _fit(self, value: Any, room: int, *, is_quoted: bool = True) -> Any:
        """`is_quoted` is whether the value will be written as JSON, where a text's escapes take room."""
        if _json_size(value, room) <= room:
            return value
        if isinstance(value, Mapping):
            return self._fit_mapping(value, room)
        if isinstance(value, list | tuple):
            return self._fit_list(value, room)
        if not isinstance(value, str):
            return value
        measure: Callable[[str], int] = _plain_size
        if is_quoted:
            measure = _quoted_size
        parsed = _parsed(value)
        allowed = room
        while allowed >= _SMALLEST_BYTES:
            if parsed is None:
                text = self._cut_text(value, allowed)
            else:
                text = json.dumps(self._fit(parsed, allowed), ensure_ascii=False, separators=(",", ":"))
            if (size := measure(text)) <= room:
                return text
            allowed = int(allowed * room / size * 0.95)
        return CUT

    def _fit_mapping(self, mapping: Mapping[str, Any], room: int) -> dict[str, Any]:
        """The smallest members stay whole, and the others share what is left."""
        sizes = {key: _json_size(member, room) for key, member in mapping.items()}
        fitted = {key: mapping[key] for key in _NAMES if sizes.get(key, room) <= 4 * _SMALLEST_BYTES < room}
        if any(key in mapping and key not in fitted for key in _NAMES):
            sizes.pop("value", None)
        for done, key in enumerate(sorted(sizes, key=sizes.__getitem__)):
            if room < _SMALLEST_BYTES:
                break
            share = max(room // (len(sizes) - done), _SMALLEST_BYTES)
            if key not in fitted:
                fitted[key] = self._fit(mapping[key], share - _quoted_size(key))
            room -= _json_size(fitted[key], room) + _quoted_size(key) + 2
        return {key: fitted[key] for key in mapping if key in fitted}

    def _fit_list(self, items: Sequence[Any], room: int) -> list[Any]:
        """The latest question stays, and then the newest items. One that is too large takes half the room."""
        newest_first = range(len(items) - 1, -1, -1)
        question = next((index for index in newest_first if _is_question(items[index])), len(items) - 1)
        kept: dict[int, Any] = {}
        for index in (question, *newest_first):
            if kept and room < 4 * _SMALLEST_BYTES:
                break
            if index in kept:
                continue
            item = items[index]
            if (size := _json_size(item, room)) > room:
                item = self._fit(item, room if len(kept) == len(items) - 1 else room // 2)
                size = _json_size(item, room)
            kept[index] = item
            room -= size + 1
        for index in kept:
            if index > 0 and index - 1 not in kept and isinstance(items[index - 1], str):
                # The item that goes may be this one's key, as `--password` is.
                kept[index] = self._redactor.value([items[index - 1][:_MARGIN], kept[index]])[1]
        return [kept[index] for index in sorted(kept)]

    def _cut_text(self, text: str, length: int) -> str:
        """A little of its start, and its end, from the first whole word. If there is no such word, its start alone."""
        length = min(length, len(text)) - 2 * len(CUT)
        tail_length = length - length // 8
        tail = self._redactor.text(text[-(tail_length + _MARGIN) :])
        if len(text) > tail_length + _MARGIN:
            tail = tail[_MARGIN:]
        tail = tail[-tail_length:]
        first_word = _TOKEN_CHARACTERS.match(tail)
        tail = tail[first_word.end() if first_word else 0 :]
        head_length = length - len(tail)
        head = self._redactor.text(text[: head_length + _MARGIN])
        if len(text) > head_length + _MARGIN:
            head = head[:-_MARGIN]
        return head[:head_length] + CUT + tail


def _shares(sizes: Mapping[tuple[int, str], int], room: int) -> dict[tuple[int, str], int]:
    """The bytes that each attribute may take.

    Each has a small share of its own. Those of one series, such as `llm.input_messages.3.message.content` or the
    events, then take what is left newest first, and the series share alike.
    """
    floor = max(room // (4 * len(sizes)), _SMALLEST_BYTES)
    shares = {place: min(size, floor) for place, size in sizes.items()}
    room -= sum(shares.values())
    series = defaultdict[str, list[tuple[int, str]]](list)
    for place in sizes:
        part, key = place
        series[_INDEX.split(key, maxsplit=1)[0] if part == 0 else ""].append(place)
    by_need = sorted(series.values(), key=lambda places: sum(sizes[place] - shares[place] for place in places))
    for done, places in enumerate(by_need):
        left = max(room, 0) // (len(by_need) - done)
        for place in sorted(places, key=_age, reverse=True):
            more = min(sizes[place] - shares[place], left)
            shares[place] += more
            left -= more
            room -= more
    return shares


def _age(place: tuple[int, str]) -> tuple[int, int]:
    index = _INDEX.search(place[1])
    return place[0], int(index[0][1:-1][:18]) if index else 0


def _is_question(item: object) -> bool:
    """Whether it is a message from the user. Some providers give a tool's result that role too."""
    if not isinstance(item, Mapping) or item.get("role", item.get("type")) not in ("user", "human"):
        return False
    parts = item.get("content", item.get("parts"))
    if isinstance(parts, list | tuple) and parts and isinstance(parts[0], Mapping):
        return parts[0].get("type") not in ("tool_result", "tool_call_response")
    return True


def _parsed(text: str) -> Any:
    """A JSON object or array. None for any other text."""
    if not text[:100].lstrip().startswith(("{", "[")):
        return None
    try:
        return json.loads(text, object_hook=lambda members: members, strict=False)  # the hook lets other threads run
    except (ValueError, RecursionError):
        return None


def _plain_size(value: Any) -> int:
    """About the bytes that a value takes in a request."""
    if isinstance(value, str) and not value.isascii():
        return sum(len(value[at : at + SLICE].encode(errors="surrogatepass")) for at in range(0, len(value), SLICE))
    if isinstance(value, str | bytes):
        return len(value)
    if isinstance(value, Mapping):
        return sum(_plain_size(key) + _plain_size(member) + 10 for key, member in value.items())
    if isinstance(value, list | tuple):
        return sum(_plain_size(item) + 5 for item in value)
    return 10


def _quoted_size(text: str) -> int:
    return sum(_plain_size(json.dumps(text[at : at + SLICE], ensure_ascii=False)) for at in range(0, len(text), SLICE))


def _json_size(value: Any, limit: int) -> int:
    """About the bytes that a value takes as JSON. Counting stops once it has passed `limit`."""
    if isinstance(value, str):
        if len(value) > limit:
            return len(value)
        return _quoted_size(value) + 4
    if isinstance(value, float):
        return len(repr(value))
    if isinstance(value, Mapping):
        value = [*value, *value.values()]
    if not isinstance(value, list | tuple):
        return _plain_size(value)
    size = 2
    for item in value:
        size += _json_size(item, limit - size) + 1
        if size > limit:
            break
    return size
