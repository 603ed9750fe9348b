"""Reads attribute values defensively, since no library guarantees their types."""

import functools
import json
import re
from collections.abc import Mapping
from typing import Any
from urllib.parse import urlsplit

from agent_otel._dialects.base import Attributes, SpanView
from agent_otel._model.values import encodable, number
from agent_otel._pricing.tokens import token_count
from agent_otel._runtime import health

_DECODER = json.JSONDecoder()
_MAX_MEMBER_LENGTH = 4096
_MAX_NAME_LENGTH = 80
_MAX_NAME_WORDS = 6
_DAY_MS = 86_400_000
_UUID = re.compile(r"[_-]?[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}")
_MAX_COST = 1e12  # far past any real call; a sum of larger junk would overflow


def first_text(attributes: Attributes, *keys: str) -> str | None:
    """The value of the first key that holds a non-empty string or an integer, as encodable text."""
    for key in keys:
        if key in attributes:
            value = attributes[key]
            if value and isinstance(value, str):
                if value.isascii() and "\0" not in value:  # the common case, without a call
                    return value
                return encodable(value)
            if type(value) is int:
                return str(value)
    return None


def first_cost(attributes: Attributes, *keys: str) -> float | None:
    """The value of the first key that holds a valid cost. Invalid ones are skipped and counted."""
    for key in keys:
        if key in attributes:
            value = attributes[key]
            if not isinstance(value, bool) and (cost := number(value)) is not None and 0 <= cost < _MAX_COST:
                return float(cost)
            health.dropped("bad_cost")
    return None


def milliseconds(value: object, unit_ms: int) -> float | None:
    """A length of time, if it is plausible. Libraries write 0 for one that they did not measure."""
    if isinstance(value, bool) or (amount := number(value)) is None or not 0 < amount < _DAY_MS / unit_ms:
        return None
    return amount * unit_ms


def first_event_ns(span: SpanView, *names: str) -> int | None:
    """The time of the span's first event with one of these names."""
    return next((event.timestamp for event in span.events if event.name in names), None)


def counts_in(values: Attributes, spellings: Mapping[str, str]) -> dict[str, int]:
    """Token counts by `Usage` field. Of two spellings of a count the larger wins, as one is sometimes left at 0."""
    counts: dict[str, int] = {}
    for key in spellings.keys() & values.keys():
        count = token_count(values[key])
        if count is not None and count >= counts.get(spellings[key], 0):
            counts[spellings[key]] = count
    return counts


def json_object(value: object) -> Mapping[str, Any] | None:
    """A mapping, given as one or as JSON text. None for anything else."""
    if isinstance(value, str):
        try:
            value = json.loads(value)
        except (ValueError, RecursionError):
            return None
    if isinstance(value, Mapping):
        return value
    return None


def json_member(text: object, key: str) -> Any:
    """The value of the last member with this key, at any depth of JSON text. The rest, often large, is not parsed."""
    if not isinstance(text, str) or (start := text.rfind(f'"{key}":')) < 0:
        return None
    start += len(key) + 3
    try:
        return _DECODER.raw_decode(text[start : start + _MAX_MEMBER_LENGTH].lstrip())[0]
    except (ValueError, RecursionError):
        return None


def plain_name(text: str | None, default: str) -> str:
    """The text if it is a name. Some libraries put a prompt or a UUID in its place, which must not become a label."""
    name = _UUID.sub("", (text or "")[: 2 * _MAX_NAME_LENGTH]).strip()
    if not name or len(name) > _MAX_NAME_LENGTH or "\n" in name or len(name.split()) > _MAX_NAME_WORDS:
        return default
    return name


@functools.lru_cache(maxsize=256)
def host_of(address: str) -> str | None:
    """Some libraries give a URL, or add the port."""
    try:
        return urlsplit(address if "//" in address else f"//{address}").hostname
    except ValueError:
        return None
