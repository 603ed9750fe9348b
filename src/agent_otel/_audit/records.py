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
RUN = "run"
GAP = "gap"
PURGE = "purge"
_HEADER_TYPES = {"format": int, "sequence": int, "ts": str, "type": str, "previous": str, "body_digest": str}
NO_HASH = "0" * 64

Sign = Callable[[bytes], bytes]


class AuditError(Exception):
    """The chain cannot do what was asked. The message says why, and holds no password."""


class NoChainError(AuditError):
    """There is no chain at that location yet."""


class Stored(NamedTuple):
    """A record as the chain holds it. The hash and the signature cover the header, which holds the body's digest."""

    header: str
    hash: str
    signature: str | None
    body: str | None  # None once purged

    def fields(self) -> dict[str, Any] | None:
        """The header's fields, or None if it is no valid header."""
        fields = parsed(self.header)
        if type(version := fields.get("format")) is int and version > FORMAT:
            raise AuditError(f"the chain has format {version}, and this agent-otel reads up to {FORMAT}: upgrade it")
        if all(type(fields.get(key)) is kind for key, kind in _HEADER_TYPES.items()):
            return fields
        return None

    def tampering(self) -> str | None:
        """What was changed, as far as the record itself can show."""
        if sha256(self.header) != self.hash:
            return "its header was edited"
        if (header := self.fields()) is None:
            return "it is not an audit record"
        if self.body is not None and header["body_digest"] != f"sha256:{sha256(self.body)}":
            return "its body was edited"
        return None


class Draft(NamedTuple):
    """A record that has no place in the chain yet."""

    type: str
    id: str
    trace_id: str | None
    body: str


class Head(NamedTuple):
    """The number and hash of a chain's last record. The default is that of an empty chain."""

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
    """A new draft. Its body is salted, so that after a purge its digest cannot confirm a guess at the content."""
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
    """The drafts as records that follow `last`, each numbered, hashed and, with `sign`, signed."""
    head = head_of(last)
    records = []
    if sign is None and last is not None and last.signature is not None:  # it would never verify again
        raise AuditError("the chain is signed, and this process has no key: see OTEL_AGENT_AUDIT_KEY")
    for it in drafts:
        place = {"format": FORMAT, "sequence": head.sequence + 1, "previous": head.hash}
        about = {"ts": iso_time(time_ns), "type": it.type, "id": it.id, "trace_id": it.trace_id}
        header = _compact({**place, **about, "body_digest": f"sha256:{sha256(it.body)}"})  # type: ignore[dict-item]
        head = Head(head.sequence + 1, sha256(header))
        records.append(Stored(header, head.hash, signature_of(header, sign), it.body))
    return records
