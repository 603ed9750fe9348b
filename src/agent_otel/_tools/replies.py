"""Bounds a tool's reply, so that none floods a context window."""

import json
from collections.abc import Iterable, Sequence
from typing import Any

from agent_otel._model.values import Json, as_text, cut, shortened, to_plain

MAX_RECORDS = 50
MAX_REPLY_LENGTH = 16_000
_MAX_RECORD_LENGTH = MAX_REPLY_LENGTH // 8
_SHORTENINGS = ((300, 32), (100, 20))  # the length of a text, and the items in a container


def size_of(value: object) -> int:
    """The characters that a value takes in a reply, with its separator."""
    return len(json.dumps(value)) + 2


def short_json(record: object) -> dict[str, Any]:
    """A record as JSON, shortened to an eighth of a reply. As a last resort its free-form parts are left out."""
    plain = to_plain(record)
    assert isinstance(plain, dict)
    for text_length, items in _SHORTENINGS:
        short = {key: shortened(value, text_length, items) for key, value in plain.items()}
        if size_of(short) < _MAX_RECORD_LENGTH:
            return short
    return {key: _stub(key, value) for key, value in plain.items()}


def _stub(key: str, value: Json) -> Json:
    if key == "fields" and isinstance(value, dict) and "error_type" in value:
        return {name: _stub(name, value.get(name)) for name in ("error_type", "error_message")}
    if key in ("fields", "metadata"):
        return None
    if isinstance(value, str | list | dict) and size_of(value) > 100:
        return cut(as_text(value), 100)
    return value


def fitting(items: Iterable[dict[str, Any]], room: int) -> list[dict[str, Any]]:
    """The first items that fit in `room` characters. There is always one, so that paging moves on."""
    kept: list[dict[str, Any]] = []
    for item in items:
        room -= size_of(item)
        if room < 0 and kept:
            break
        kept.append(item)
    return kept


def latest(name: str, records: Sequence[object], room: int = MAX_REPLY_LENGTH) -> dict[str, Any]:
    """A reply with the last records that fit, which says whether any were left out."""
    kept = fitting(map(short_json, reversed(records[-MAX_RECORDS:])), room)
    return {name: kept[::-1], "truncated": len(kept) < len(records)}


def page(name: str, records: Sequence[object], limit: int, offset: int, room: int = MAX_REPLY_LENGTH) -> dict[str, Any]:
    """A reply with the first of the records from `offset` on. There must be more than `limit` if more can follow."""
    kept = fitting(map(short_json, records[:limit]), room)
    return {name: kept} | continuation(offset + len(kept), offset + len(records))


def continuation(end: int, total: int) -> dict[str, Any]:
    if end < total:
        return {"truncated": True, "next_offset": end}
    return {"truncated": False, "next_offset": None}


def bounded_limit(limit: int) -> int:
    return min(max(limit, 1), MAX_RECORDS)


def checked_offset(offset: int) -> int:
    if offset < 0:
        raise ValueError(f"offset={offset} is not valid: expected 0 or more")
    return offset
