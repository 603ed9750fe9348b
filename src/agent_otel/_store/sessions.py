"""Queries that list sessions, or read one in full."""

from collections import Counter, defaultdict
from typing import Any

from agent_otel._db.database import Connection, Database
from agent_otel._model.times import from_micros
from agent_otel._store import entries
from agent_otel._store.costs import CostCalculator, Total
from agent_otel._store.entry import EVENT_TYPES
from agent_otel._store.filters import Where, session_status
from agent_otel._store.records import SessionDetail, SessionRecord, TurnRecord
from agent_otel._store.schema import ENTRIES, SESSIONS

_IDS_AT_ONCE = 500


def list_sessions(
    database: Database, connection: Connection, costs: CostCalculator, where: Where, limit: int, offset: int = 0
) -> list[SessionRecord]:
    rows = connection.rows(
        f"""SELECT id, team, project, model, profile, labels, metadata, start_us, last_us, {session_status(database)},
        forked_from FROM {SESSIONS} WHERE {where.sql} ORDER BY last_us DESC, id LIMIT ? OFFSET ?""",
        (*where.values, limit, offset),
    )
    totals: dict[tuple[str], Total] = {}
    counts: Counter[tuple[str, str]] = Counter()
    for start in range(0, len(rows), _IDS_AT_ONCE):
        own = entries.VISIBLE.among("session_id", (row[0] for row in rows[start : start + _IDS_AT_ONCE]))
        totals |= costs.totals_by(connection, own, ["session_id"])
        counted = connection.rows(
            f"SELECT session_id, type, COUNT(*) FROM {ENTRIES} WHERE {own.sql} GROUP BY 1, 2", own.values
        )
        counts.update({(session_id, entry_type): count for session_id, entry_type, count in counted})
    return [
        SessionRecord(
            id=key,
            team=team,
            project=project,
            model=model,
            profile=profile,
            labels=_mapping(labels),
            metadata=_mapping(metadata),
            started_at=from_micros(start_us),
            ended_at=None if status == "running" else from_micros(last_us),
            status=status,
            turn_count=counts[key, "turn"],
            tool_calls=counts[key, "tool_call"],
            llm_calls=counts[key, "llm_call"],
            errors=counts[key, "error"],
            forked_from=forked_from,
            **totals.get((key,), Total()).as_fields(),
        )
        for key, team, project, model, profile, labels, metadata, start_us, last_us, status, forked_from in rows
    ]


def _mapping(text: str | None) -> dict[str, Any]:
    value = entries.parsed(text) or {}
    if isinstance(value, dict):
        return value
    return {"cut": value}  # it was too long, and was stored as cut text


def session_detail(
    database: Database, connection: Connection, costs: CostCalculator, session_id: str, limit: int
) -> SessionDetail:
    (session,) = list_sessions(database, connection, costs, Where("id = ?", (session_id,)), 1)
    rows = entries.select(database, connection, entries.history_of(connection, session_id), "start_us, id", limit + 1)
    is_complete = len(rows) <= limit
    rows = rows[:limit]
    operations = []
    by_turn = defaultdict[str, Total](Total)
    tool_calls = Counter[str]()
    for row in (row for row in rows if row.kind is not None):
        total = entries.total_of(row, costs)
        operations.append(entries.operation_record(row, total))
        by_turn[row.turn_id].add(total)
        tool_calls[row.turn_id] += row.kind == "tool"
    turns = (
        TurnRecord(
            id=row.id,
            index=index,
            input=entries.parsed(row.input),
            started_at=from_micros(row.start_us),
            ended_at=row.end_us and from_micros(row.end_us),
            tool_calls=tool_calls[row.id],
            **by_turn[row.id].as_fields(),
        )
        for index, row in enumerate(row for row in rows if row.type == "turn")
    )
    events = tuple(entries.event_record(row) for row in rows if row.type in EVENT_TYPES)
    return SessionDetail(
        session=session, turns=tuple(turns), operations=tuple(operations), events=events, is_complete=is_complete
    )
