"""Our members of a W3C `baggage` header. They have a prefix of their own, so the application's are never touched."""

from collections.abc import Iterable, Mapping
from urllib.parse import quote, unquote

from agent_otel._model import values
from agent_otel._runtime import health, log

HEADER = "baggage"
KEYS = {f"agent_otel.{name}": name for name in ("session", "team", "project", "user", "agent")}

_MAX_VALUE_LENGTH = 256
# OpenTelemetry's propagator discards a longer header whole, and any further members.
_MAX_HEADER_LENGTH = 8192
_MAX_MEMBERS = 180


def read(headers: Iterable[object]) -> dict[str, str]:
    """Our values in a request's headers, by their short names."""
    header = ",".join(header for header in headers if isinstance(header, str))
    if len(header) > _MAX_HEADER_LENGTH:
        _drop(f"no session is accepted from a header of over {_MAX_HEADER_LENGTH} bytes")
        return {}
    found = {}
    for member in header.split(","):
        key, _, rest = member.partition("=")
        if (name := KEYS.get(key.strip())) is not None:
            encoded, _, _properties = rest.partition(";")
            found[name] = values.encodable(unquote(encoded.strip()))
    return _within_bounds(found, "accepted")


def write(header: str, ours: Mapping[str, str | None]) -> str:
    """The header, with these values in place of any of ours that it had."""
    others = [member for member in header.split(",") if member and member.partition("=")[0].strip() not in KEYS]
    sent = _within_bounds(ours, "sent")
    members = others + [f"{key}={quote(sent[name], safe='')}" for key, name in KEYS.items() if name in sent]
    if len(members) > _MAX_MEMBERS or len(",".join(members)) > _MAX_HEADER_LENGTH:
        _drop("the session is not sent, since the header has no room for it. Send less other baggage")
        return ",".join(others)
    return ",".join(members)


def _within_bounds(given: Mapping[str, str | None], verb: str) -> dict[str, str]:
    """A long value is left out, since two tenants could be the same once they were cut."""
    kept = {}
    for name, value in given.items():
        if value and len(value) > _MAX_VALUE_LENGTH:
            _drop(f"the {name} is not {verb}, since it has over {_MAX_VALUE_LENGTH} characters")
        elif value:
            kept[name] = value
    return kept


def _drop(why: str) -> None:
    health.dropped("baggage_too_large")
    log.once.warn(why, f"baggage: {why}")
