"""Queries that list sessions, or read one in full."""

from collections import Counter, defaultdict
from typing import Any

from agent_otel._model.times import from_micros
from agent_otel._store import entries, orders
from agent_otel._store.costs import Total, spend_fields, sum_of
from agent_otel._store.entry import EVENT_TYPES
from agent_otel._store.filters import Where, session_status
from agent_otel._store.query import Query
from agent_otel._store.records import SessionDetail, SessionRecord, TurnRecord
from agent_otel._store.runs import Contents
from agent_otel._store.tables import SESSIONS


def list_sessions(query: Query, where: Where, order: orders.Order, limit: int, offset: int) -> list[SessionRecord]:
    return sessions_with_ids(query, orders.sorted_keys(query, orders.OF_SESSIONS, where, order, limit, offset))


def sessions_with_ids(query: Query, ids: list[str]) -> list[SessionRecord]:
    connection = query.connection
    if not ids:
        return []
    found = connection.rows(
        f"""SELECT id, team, project, model, profile, labels, metadata, start_us, last_us,
        {session_status(query.database)}, forked_from, user_id FROM {SESSIONS} WHERE id {connection.any_of}""",
        (connection.listed(ids),),
    )
    rows = map({row[0]: row for row in found}.__getitem__, ids)
    contents = Contents(query, "session_id", ids)
    counts = contents.counts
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
            user=user,
            models=tuple(contents.models[key]),
            scores=contents.scores[key],
            **spend_fields(contents.totals.get(key, Total())),
        )
        for key, team, project, model, profile, labels, metadata, start_us, last_us, status, forked_from, user in rows
    ]


def _mapping(text: str | None) -> dict[str, Any]:
    value = entries.parsed(text) or {}
    if isinstance(value, dict):
        return value
    return {"cut": value}  # it was too long, and was stored as cut text


def session_detail(query: Query, session_id: str, limit: int) -> SessionDetail:
    (session,) = sessions_with_ids(query, [session_id])
    rows = query.select(entries.history_of(query.connection, session_id), "start_us, id", limit + 1)
    is_complete = len(rows) <= limit
    rows = rows[:limit]
    operations = []
    by_turn = defaultdict[str, list[Total]](list)
    tool_calls = Counter[str]()
    for row in (row for row in rows if row.kind is not None):
        total = entries.total_of(row, query.costs)
        operations.append(entries.operation_record(row, total))
        by_turn[row.turn_id].append(total)
        tool_calls[row.turn_id] += row.type == "tool_call"
    turns = (
        TurnRecord(
            id=row.id,
            index=index,
            input=entries.parsed(row.input),
            started_at=from_micros(row.start_us),
            ended_at=row.end_us and from_micros(row.end_us),
            tool_calls=tool_calls[row.id],
            **sum_of(by_turn[row.id]).as_fields(),
        )
        for index, row in enumerate(row for row in rows if row.type == "turn")
    )
    events = tuple(entries.event_record(row) for row in rows if row.type in EVENT_TYPES)
    return SessionDetail(
        session=session, turns=tuple(turns), operations=tuple(operations), events=events, is_complete=is_complete
    )
