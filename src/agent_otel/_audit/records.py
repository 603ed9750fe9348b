"""The record format. Hashes cover the stored bytes, so that checking one never depends on how JSON is written."""

import base64
import hashlib
import json
import os
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from agent_otel._model.times import iso_time
from agent_otel._model.values import Json

FORMAT = 1
RUN, GAP, PURGE = "run", "gap", "purge"
_HEADER_TYPES = {"format": int, "sequence": int, "ts": str, "type": str, "previous": str, "body_digest": str}
NO_HASH = "0" * 64

Sign = Callable[[bytes], bytes]


class AuditError(Exception):
    """The chain cannot do what was asked. The message says why, and holds no password."""


class NoChainError(AuditError):
    """There is none at that location yet."""


class Stored(NamedTuple):
    header: str
    hash: str
    signature: str | None
    body: str | None  # None once purged

    def fields(self) -> dict[str, Any] | None:
        """Of the header. None where it is not one."""
        fields = parsed(self.header)
        if type(version := fields.get("format")) is int and version > FORMAT:
            raise AuditError(f"the chain has format {version}, and this agent-otel reads up to {FORMAT}: upgrade it")
        return fields if all(type(fields.get(key)) is kind for key, kind in _HEADER_TYPES.items()) else None

    def edit(self) -> str | None:
        """What was changed, as far as the record itself can show."""
        if sha256(self.header) != self.hash:
            return "its header was edited"
        if (header := self.fields()) is None:
            return "it is not an audit record"
        is_intact = self.body is None or header["body_digest"] == f"sha256:{sha256(self.body)}"
        return None if is_intact else "its body was edited"


class Draft(NamedTuple):
    """A record that has no place in the chain yet."""

    type: str
    id: str
    trace_id: str | None
    body: str


class Head(NamedTuple):
    sequence: int = 0
    hash: str = NO_HASH

    def __str__(self) -> str:
        return f"{self.sequence}:{self.hash}"


def parsed(text: str | None) -> dict[str, Any]:
    try:
        value = json.loads(text or "{}")
    except (ValueError, RecursionError):
        return {}
    return value if isinstance(value, dict) else {}


def sha256(text: str) -> str:
    return hashlib.sha256(text.encode(errors="surrogatepass")).hexdigest()


def _compact(value: Mapping[str, Json]) -> str:
    return json.dumps(value, separators=(",", ":"))


def draft(record_type: str, body: Mapping[str, Json], id: str | None = None, trace_id: str | None = None) -> Draft:
    """The salt goes with the body, so the digest of a purged one confirms no guess at it."""
    return Draft(record_type, id or os.urandom(16).hex(), trace_id, _compact({"salt": os.urandom(16).hex(), **body}))


def head_of(last: Stored | None) -> Head:
    if last is None:
        return Head()
    if (fields := last.fields()) is None:
        raise AuditError("the chain's last record is damaged; `agent-otel audit verify` says more")
    return Head(fields["sequence"], last.hash)


def signature_of(header: str, sign: Sign | None) -> str | None:
    return None if sign is None else base64.b64encode(sign(header.encode())).decode()


def linked(drafts: list[Draft], last: Stored | None, time_ns: int, sign: Sign | None) -> list[Stored]:
    head, records = head_of(last), []
    if sign is None and last is not None and last.signature is not None:  # it would never verify again
        raise AuditError("the chain is signed, and this process has no key: see OTEL_AGENT_AUDIT_KEY")
    for it in drafts:
        place = {"format": FORMAT, "sequence": head.sequence + 1, "previous": head.hash}
        about = {"ts": iso_time(time_ns), "type": it.type, "id": it.id, "trace_id": it.trace_id}
        header = _compact({**place, **about, "body_digest": f"sha256:{sha256(it.body)}"})  # type: ignore[dict-item]
        head = Head(head.sequence + 1, sha256(header))
        records.append(Stored(header, head.hash, signature_of(header, sign), it.body))
    return records
