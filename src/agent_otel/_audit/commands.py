"""The functions of `agent_otel.audit`."""

import contextlib
import math
import os
import re
import time
from collections.abc import Callable, Iterator, Sequence

from agent_otel._audit import keys, records
from agent_otel._audit.chain import Chain, chain_at
from agent_otel._audit.records import PURGE, AuditError, Stored
from agent_otel._audit.replay import AuditedRun, runs_named
from agent_otel._audit.verification import PurgeRules, Verification, expected_head, verify_snapshot
from agent_otel._config import parsers, settings
from agent_otel._model.times import iso_time
from agent_otel._model.values import Json

Path = str | os.PathLike[str]
_MAX_DAYS = 20_000


@contextlib.contextmanager
def _opened(location: Path | None, *, writes: bool = False) -> Iterator[Chain]:
    chosen = settings.load()
    try:
        where = chosen.audit
        if location is not None:
            where = parsers.database(location)
    except ValueError as error:
        raise AuditError(f"the chain's location is not valid: {error}") from None
    if where is None or where == "none":
        raise AuditError("no audit chain is named: give its location, or set OTEL_AGENT_AUDIT")
    with contextlib.closing(chain_at(where, chosen, read_only=not writes)) as chain:
        yield chain


def verify(
    location: Path | None = None,
    *,
    head: str | None = None,
    public_key: Path | Sequence[Path] | None = None,
    progress: Callable[[float], object] | None = None,
) -> Verification:
    """Check that no record of the chain was changed, removed or moved.

    `head` is one that was saved earlier. With `public_key`, one of those keys must have signed each record. `progress`
    is called with the share that is done, up to 1.
    """
    expected = None if head is None else expected_head(head)
    paths = [public_key] if isinstance(public_key, str | os.PathLike) else public_key
    is_signed = None
    if paths is not None:
        is_signed = keys.checker([parsers.path(path) for path in paths])
    with _opened(location) as chain, chain.reading() as snapshot:
        return verify_snapshot(snapshot, expected, is_signed, progress)


def head(location: Path | None = None) -> str:
    """The last record's number and hash. Keep it elsewhere, and `verify` can tell that nothing was cut since."""
    with _opened(location) as chain:
        return str(records.head_of(chain.last()))


def show(id: str, location: Path | None = None) -> list[AuditedRun]:
    """The runs with this record id, trace id or correlation id."""
    with _opened(location) as chain, chain.reading() as snapshot:
        runs = runs_named(snapshot, id)
        if not runs and re.fullmatch("[0-9A-F]{32}", id):
            return runs_named(snapshot, id.lower())
        return runs


def keygen(path: Path) -> str:
    """Writes a private key to `path` and its public key beside it. Returns the path of the latter."""
    return keys.generate(parsers.path(path))


def purge(
    location: Path | None = None,
    *,
    older_than_days: float | None = None,
    trace_id: str | None = None,
    all: bool = False,
    key: Path | None = None,
    dry_run: bool = False,
) -> int:
    """Drops the bodies that one rule names, and returns how many. `key` is by default `OTEL_AGENT_AUDIT_KEY`."""
    rule = _rule(older_than_days, trace_id, all)
    purges = PurgeRules()
    purges.add(rule, math.inf)

    def matches(record: Stored) -> bool:
        return record.body is not None and (header := record.fields()) is not None and purges.covers(header)

    key = key or settings.load().audit_key
    sign = None if key is None else keys.signer(parsers.path(key))
    with _opened(location) as chain:
        with chain.reading() as snapshot:
            if not (checked := verify_snapshot(snapshot, None, None, None)).is_valid:  # a purge would hide the evidence
                raise AuditError(f"nothing is purged, since record {checked.bad_record} is bad: {checked.problem}")
        if (last := chain.last()) is not None and last.signature not in (None, records.signature_of(last.header, sign)):
            raise AuditError("the chain is signed, so its purge must be too: give the key that signed its last record")
        with chain.reading() as snapshot:
            found = (1 for record in snapshot.records() if record is not None and matches(record))
            if dry_run:
                return sum(found)
            if not any(found):
                return 0
    with _opened(location, writes=True) as chain:
        return chain.purge(matches, lambda count: records.draft(PURGE, {**rule, "count": count}), sign)


def _rule(days: float | None, trace_id: str | None, everything: bool) -> dict[str, Json]:
    if (days is not None) + (trace_id is not None) + bool(everything) != 1:
        raise AuditError("a purge takes exactly one of an age, a trace id, and all")
    if days is not None:
        if not 0 <= days <= _MAX_DAYS:
            raise AuditError(f"an age is from 0 to {_MAX_DAYS} days")
        return {"before": iso_time(time.time_ns() - int(days * 86_400e9))}
    if trace_id is not None:
        if not re.fullmatch("[0-9a-fA-F]{32}", trace_id):
            raise AuditError("a trace id is 32 hex digits; `agent-otel audit show` gives that of a run")
        return {"trace_id": trace_id.lower()}
    return {"all": True}
