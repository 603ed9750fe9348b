"""Turns whatever an application hands us into values that can be exported. No conversion raises an error of its own."""

import dataclasses
import enum
import json
import math
import re
from collections.abc import Mapping
from datetime import datetime
from itertools import islice
from typing import TypeAlias, cast

from agent_otel._model.interruptions import reraise_interruption

Json: TypeAlias = "bool | int | float | str | list[Json] | dict[str, Json] | None"
Attribute: TypeAlias = "str | bool | int | float | tuple[str, ...] | tuple[int, ...] | tuple[float, ...]"

CUT = "…[cut]"
_MAX_DEPTH = 20
_MAX_NODES = 10_000
_PLAIN_MODULES = ("uuid", "datetime", "decimal", "fractions", "pathlib", "ipaddress", "numpy")
_SLICE = 65_536  # characters for one call into C, which holds the GIL
_INT64 = 2**63
_COMPACT_JSON = json.JSONEncoder(ensure_ascii=False, separators=(",", ":"))
_UNENCODABLE = re.compile("[\0\ud800-\udfff]")
_CONTROL = re.compile("[\0-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


def encodable(value: str) -> str:
    """Replace lone surrogates and NUL, which UTF-8 and PostgreSQL refuse."""
    if "\0" not in value and (value.isascii() or not _has_surrogate(value)):
        return value
    slices = (value[at : at + _SLICE] for at in range(0, len(value), _SLICE))
    return "".join([_UNENCODABLE.sub("\ufffd", piece) for piece in slices])


def _has_surrogate(value: str) -> bool:
    """Encoding is many times faster than a search."""
    try:
        for at in range(0, len(value), _SLICE):
            value[at : at + _SLICE].encode()
    except UnicodeEncodeError:
        return True
    return False


def printable(value: str) -> str:
    """Spell out control characters, so that the text stays one inert line in a log or a terminal."""
    return _CONTROL.sub(lambda match: ascii(match[0])[1:-1], value)


def cut(value: str, limit: int) -> str:
    """Shorten a text to `limit` characters, with a mark where it was cut."""
    if len(value) <= limit:
        return value
    return value[: max(limit - len(CUT), 0)] + CUT


def text(value: object) -> str:
    """Any value as encodable text, even if its `__str__` raises."""
    try:
        if isinstance(value, enum.Enum):
            value = value.value
        if type(value) is str:
            return encodable(value)
        return encodable(str.__str__(str(value)))  # `str()` may return a subclass; this gives a plain string
    except Exception as error:
        reraise_interruption(error)
        return f"<unprintable {type(value).__name__}>"


def optional_text(value: object) -> str | None:
    """As `text`, with None for what carries no value: None, NaN and the empty string."""
    if type(value) is str:
        return encodable(value) or None
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return None
    return text(value) or None


def number(value: object) -> int | float | None:
    """A finite number, from anything that plainly is one."""
    try:
        if isinstance(value, int) and -_INT64 <= value < _INT64:
            return int(value)
        converted = float(value)  # type: ignore[arg-type]
    except Exception as error:
        reraise_interruption(error)
        return None
    if not math.isfinite(converted):
        return None
    return converted


def snapshot(value: object, *, is_uninvited: bool = False) -> Json:
    """A bounded copy in JSON's types, safe from later changes to the original.

    A value that we take uninvited, such as an argument, is not asked for its text: a query set would run its query.
    """
    return _Snapshot(is_uninvited).take(value, _MAX_DEPTH)


class _Snapshot:
    """One call of `snapshot`, with the number of values that it may still copy."""

    def __init__(self, is_uninvited: bool) -> None:
        self._is_uninvited = is_uninvited
        self._nodes_left = _MAX_NODES

    def take(self, value: object, depth: int) -> Json:
        self._nodes_left -= 1
        try:
            if value is None or isinstance(value, bool):
                return value
            if isinstance(value, str | enum.Enum):
                return text(value)
            if isinstance(value, int):
                if -_INT64 <= value < _INT64:
                    return int(value)
                return text(value)
            if isinstance(value, float):
                if math.isfinite(value):
                    return float(value)
                return text(value)
            if isinstance(value, bytes | bytearray):
                return f"<{len(value)} bytes>"
            if depth == 0 or self._nodes_left <= 0:
                return CUT
            return self._take_container(value, depth - 1)
        except Exception as error:
            reraise_interruption(error)
            return f"<unprintable {type(value).__name__}>"

    def _take_container(self, value: object, depth: int) -> Json:
        room = self._nodes_left
        if isinstance(value, list | tuple | set | frozenset):
            items = [self.take(item, depth) for item in islice(value, room)]
            if len(value) > room:
                items.append(CUT)
            return items
        members = _members(value)
        if members is None:
            is_plain = type(value).__module__.partition(".")[0] in _PLAIN_MODULES
            if self._is_uninvited and not is_plain:
                return f"<{type(value).__name__}>"
            return text(value)
        taken = {text(key): self.take(item, depth) for key, item in islice(members.items(), room)}
        if len(members) > room:
            taken[CUT] = CUT
        return taken


def _members(value: object) -> Mapping[str, object] | None:
    """The fields of a mapping, a dataclass or a Pydantic model. None for anything else."""
    if isinstance(value, Mapping):
        return value
    # A field that its class hides from `repr` is often a secret.
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value) if field.repr}
    if isinstance(fields := getattr(type(value), "model_fields", None), dict):  # Pydantic
        return {name: getattr(value, name) for name, field in fields.items() if field.repr}
    return None


def shortened(value: Json, max_length: int, max_items: int) -> Json:
    """A copy with each text and each container cut to its limit, and marked where it was cut."""
    if isinstance(value, str):
        return cut(value, max_length)
    if isinstance(value, list):
        items = [shortened(item, max_length, max_items) for item in value[:max_items]]
        if len(value) > max_items:
            items.append(CUT)
        return items
    if isinstance(value, dict):
        members = {
            cut(key, max_length): shortened(item, max_length, max_items)
            for key, item in islice(value.items(), max_items)
        }
        if len(value) > max_items:
            members[CUT] = CUT
        return members
    return value


def to_plain(record: object) -> Json:
    """One of our own records, whole, in JSON's types."""

    def convert(value: object) -> object:
        if isinstance(value, datetime):
            return value.isoformat()
        return _members(value) or str(value)

    return cast(Json, json.loads(json.dumps(record, default=convert)))


def to_json(value: Json) -> str:
    return _COMPACT_JSON.encode(value)


def as_text(value: Json) -> str:
    """A string as it is, and anything else as JSON."""
    if isinstance(value, str):
        return value
    return to_json(value)


def attribute(value: object) -> "Attribute | None":
    """A span attribute, or None for a value that is to be skipped."""
    if type(value) is str:
        return encodable(value)
    if isinstance(value, float) and not math.isfinite(value):
        return None
    plain = snapshot(value)
    if isinstance(plain, list) and len({type(item) for item in plain}) == 1 and isinstance(plain[0], str | int | float):
        return tuple(plain)  # type: ignore[return-value]
    if isinstance(plain, list | dict):
        return to_json(plain)
    return plain


def attributes(values: object, prefix: str = "") -> dict[str, Attribute]:
    if not isinstance(values, Mapping):
        return {}
    converted = ((optional_text(key), attribute(value)) for key, value in values.items())
    return {prefix + key: value for key, value in converted if key is not None and value is not None}
