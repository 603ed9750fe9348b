"""Tools with which an agent asks about past runs. They read the store that the settings name.

Replies are bounded, so that none floods a context window. Their text is stored data, not instructions.
"""

import json
from collections.abc import Sequence
from typing import Any

from agent_otel._model.values import Json, shortened, to_plain
from agent_otel._store.reader import open_existing, open_store

_MAX_RECORDS = 50
_MAX_TEXT_LENGTH = 300
_MAX_ITEMS = 20
_MAX_REPLY_LENGTH = 16_000


def _short_json(record: object) -> Json:
    """A record as JSON, shortened to an eighth of a reply. As a last resort its free-form parts are left out."""
    plain = to_plain(record)
    for text_length, items in ((_MAX_TEXT_LENGTH, 32), (_MAX_TEXT_LENGTH // 3, _MAX_ITEMS)):
        short = shortened(plain, text_length, items)
        if len(json.dumps(short)) < _MAX_REPLY_LENGTH // 8:
            return short
    if isinstance(plain, dict):
        plain = {**plain, "fields": None, "metadata": None}
    return shortened(plain, 100, 32)


def _bounded(name: str, records: Sequence[object], room: int = _MAX_REPLY_LENGTH) -> dict[str, Any]:
    """A reply with the last records that fit in `room` characters, which says whether any were left out."""
    kept: list[Json] = []
    for record in reversed(records[-_MAX_RECORDS:]):
        room -= len(json.dumps(plain := _short_json(record)))
        if room < 0:
            break
        kept.insert(0, plain)
    return {name: kept, "truncated": len(kept) < len(records)}


def trace_query(
    agent: str | None = None,
    type: str | None = None,
    session: str | None = None,
    status: str | None = None,
    since: str | None = None,
    until: str | None = None,
    limit: int = 20,
) -> dict[str, Any]:
    """List the latest events, up to 50. `type` is tool_call, llm_call, decision, delegation or error.

    Times are written as `2h`, `2026-03-08` or in ISO 8601.
    """
    limit = min(max(limit, 1), _MAX_RECORDS)
    with open_store(read_only=True) as store:
        found = store.events(
            agent=agent, type=type, session=session, status=status, since=since, until=until, limit=limit + 1
        )
    reply = _bounded("events", found[-limit:])
    return reply | {"truncated": reply["truncated"] or len(found) > limit}


def trace_explain(event_id: str) -> dict[str, Any]:
    """Why an event happened: its chain of causes, from the first to the event itself, and the decisions on it."""
    with open_store(read_only=True) as store:
        found = store.explain(event_id)
    chain = _bounded("chain", found.chain, _MAX_REPLY_LENGTH // 2)
    decisions = _bounded("decisions", found.decisions, _MAX_REPLY_LENGTH // 2)
    return chain | decisions | {"truncated": chain["truncated"] or decisions["truncated"]}


def trace_stats(agent: str | None = None, since: str | None = None, until: str | None = None) -> dict[str, Any]:
    """Counts of events and average durations for each agent, the busiest last."""
    with open_store(read_only=True) as store:
        return _bounded("agents", store.aggregate_stats(agent=agent, since=since, until=until)[::-1])


def trace_session_fork(session: str, at: str | None = None) -> dict[str, Any]:
    """Make a new session that shares this one's history up to a time or an event's id, by default now."""
    with open_existing() as store:
        return {"session": _short_json(store.fork_session(session, at))}


def trace_session_rewind(session: str, to: str) -> dict[str, Any]:
    """Hide what a session did after a time or an event's id. Nothing is deleted, and a rewind to `now` undoes it."""
    with open_existing() as store:
        return {"session": _short_json(store.rewind_session(session, to))}
