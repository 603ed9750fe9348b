"""Finds runs in a chain, and joins the parts in which each was written."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from agent_otel._audit.chain import Snapshot
from agent_otel._audit.records import RUN, AuditError, parsed
from agent_otel._model.values import Json

Part = tuple[dict[str, Any], dict[str, Any] | None]  # header and body


@dataclass(frozen=True, kw_only=True)
class AuditedRun:
    """One run, joined from all of its records."""

    id: str
    trace_id: str | None
    correlation_id: str | None
    session_id: str | None
    tenant: str | None
    sequences: tuple[int, ...]  # of its records
    purged: int  # how many of them have no body
    entries: tuple[Mapping[str, Json], ...]  # by time. An operation with no `status` had not ended


def runs_named(snapshot: Snapshot, any_id: str) -> list[AuditedRun]:
    ids = {header.get("id") for header, body in _runs(snapshot, any_id) if any_id in _ids_of(header, body or {})}
    if not ids:
        return []
    holding = None
    if len(ids) == 1:
        (holding,) = ids
    # Read the chain again, since a correlation id may be in only some parts of a run.
    parts: dict[str, list[Part]] = {}
    for header, body in _runs(snapshot, holding, ids):
        parts.setdefault(str(header.get("id")), []).append((header, body))
    return [_joined(run_id, found) for run_id, found in parts.items()]


def _runs(snapshot: Snapshot, holding: str | None, ids: set[Any] | None = None) -> Iterator[Part]:
    for record in filter(None, snapshot.records("" if holding is None else json.dumps(holding))):
        if (header := record.fields()) and header["type"] == RUN and (ids is None or header.get("id") in ids):
            if (problem := record.tampering()) is not None:
                raise AuditError(f"record {header['sequence']} is bad: {problem}")
            yield header, None if record.body is None else parsed(record.body)


def _ids_of(header: dict[str, Any], body: dict[str, Any]) -> list[object]:
    correlation_ids = (it.get("correlation_id") for it in (body, *body.get("entries", ())))
    return [header.get("id"), header.get("trace_id"), *correlation_ids]


def _joined(run_id: str, parts: list[Part]) -> AuditedRun:
    bodies = [body for _, body in parts if body is not None]
    entries: dict[object, dict[str, Any]] = {}
    for entry in (entry for body in bodies for entry in body.get("entries", ())):
        entries[entry.get("id") or object()] = entry  # an operation's end replaces its start
    about = bodies[0] if bodies else {}
    return AuditedRun(
        id=run_id,
        trace_id=parts[0][0].get("trace_id"),
        correlation_id=about.get("correlation_id"),
        session_id=about.get("session_id"),
        tenant=about.get("tenant"),
        sequences=tuple(header["sequence"] for header, _ in parts),
        purged=len(parts) - len(bodies),
        entries=tuple(sorted(entries.values(), key=lambda entry: str(entry.get("ts")))),
    )
