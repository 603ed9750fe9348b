"""Changes to what is stored: forks, rewinds and moves."""

import itertools
import time
from collections.abc import Container, Mapping

from agent_otel._db.database import Connection, StoreError
from agent_otel._store import summaries
from agent_otel._store.tables import ENTRIES, FACETS, MESSAGES, SESSIONS, SHARES
from agent_otel._store.traces import Traces, traces_where

_DESCRIPTION = "team, project, profile, model, labels, label_set, user_id, metadata"
_MOVES_AT_ONCE = 400  # an old SQLite takes 999 parameters
# For an upsert: merges the times and the status of two rows of one session.
MERGED_ACTIVITY = """start_us = CASE WHEN excluded.start_us < old.start_us THEN excluded.start_us ELSE old.start_us END,
        last_us = CASE WHEN excluded.last_us > old.last_us THEN excluded.last_us ELSE old.last_us END,
        status = CASE WHEN excluded.status_us > old.status_us THEN excluded.status ELSE old.status END,
        status_us = CASE WHEN excluded.status_us > old.status_us THEN excluded.status_us ELSE old.status_us END"""


def shares_of(connection: Connection, session_id: str) -> list[tuple[str, int, int]]:
    """The time ranges that a fork shares: the source session, and the first and last microsecond of each."""
    rows = connection.rows(
        f"""SELECT source_id, from_us, until_us, rewound_to_us
        FROM {SHARES} JOIN {SESSIONS} ON id = session_id WHERE id = ?""",
        (session_id,),
    )
    return [(source, first, last if rewound is None else min(last, rewound)) for source, first, last, rewound in rows]


def fork(connection: Connection, source_id: str, new_id: str, until_us: int) -> None:
    now_us = time.time_ns() // 1000
    if connection.rows(f"SELECT 1 FROM {SESSIONS} WHERE id = ?", (new_id,)):
        raise StoreError(f"a session {new_id!r} exists already")
    connection.run(
        f"""INSERT INTO {SESSIONS} (id, {_DESCRIPTION}, start_us, last_us, forked_from)
        SELECT ?, {_DESCRIPTION}, ?, ?, id FROM {SESSIONS} WHERE id = ?""",
        (new_id, now_us, now_us, source_id),
    )
    connection.run(
        f"INSERT INTO {FACETS} SELECT ?, facet, value FROM {FACETS} WHERE session_id = ?", (new_id, source_id)
    )
    # The fork shares only the time ranges that are visible now, so a later rewind of the source does not change it.
    ((to_us, at_us),) = connection.rows(
        f"SELECT rewound_to_us, rewound_at_us FROM {SESSIONS} WHERE id = ?", (source_id,)
    )
    if to_us is None:
        shown = [(0, now_us)]
    else:
        shown = [(0, min(to_us, at_us)), (at_us + 1, now_us)]
    shares = [*((source_id, *stretch) for stretch in shown), *shares_of(connection, source_id)]
    rows = [(new_id, source, first, min(last, until_us)) for source, first, last in shares]
    connection.run_many(f"INSERT INTO {SHARES} VALUES (?, ?, ?, ?)", rows)


def rewind(connection: Connection, session_id: str, to_us: int) -> None:
    """Hide a session's entries from `to_us` until now, in place of any earlier rewind. Later ones show as usual."""
    now_us = time.time_ns() // 1000
    connection.lock_everything()
    connection.run(
        f"UPDATE {SESSIONS} SET rewound_to_us = ?, rewound_at_us = ? WHERE id = ?", (to_us, now_us, session_id)
    )
    connection.run(
        f"UPDATE {ENTRIES} SET hidden_us = NULL WHERE session_id = ? AND hidden_us IS NOT NULL", (session_id,)
    )
    _hide(connection, session_id, to_us, now_us)
    summaries.refresh(connection, traces_where(connection, "session_id = ?", (session_id,)))


def hide_late_rows(connection: Connection, session_ids: Container[str], earliest_us: int) -> None:
    """Hide the rows that were still queued when their session was rewound."""
    rewound = f"SELECT id, rewound_to_us, rewound_at_us FROM {SESSIONS} WHERE rewound_at_us >= ?"
    for session_id, to_us, at_us in connection.rows(rewound, (earliest_us,)):
        if session_id in session_ids:
            _hide(connection, session_id, to_us, at_us)


def _hide(connection: Connection, session_id: str, to_us: int, at_us: int) -> None:
    connection.run(
        f"""UPDATE {ENTRIES} SET hidden_us = ?
        WHERE session_id = ? AND start_us > ? AND start_us <= ? AND hidden_us IS NULL""",
        (at_us, session_id, to_us, at_us),
    )


def move_sessions(connection: Connection, new_ids: Mapping[str, str]) -> Traces:
    """Merge sessions into others, which keep what they say themselves. Returns the traces that have changed.

    A batch may have a move for each of its runs, so they share their statements.
    """
    connection.lock_sessions([*new_ids, *new_ids.values()])
    old_ids = (connection.listed(new_ids),)
    theirs = f"session_id {connection.any_of}"
    traces = traces_where(connection, theirs, old_ids)
    moves = list(new_ids.items())
    for start in range(0, len(moves), _MOVES_AT_ONCE):
        some = dict(moves[start : start + _MOVES_AT_ONCE])
        new_id = f"CASE session_id {'WHEN ? THEN ? ' * len(some)}END"
        values = (*itertools.chain(*some.items()), connection.listed(some))
        for table in (ENTRIES, MESSAGES):
            connection.run(f"UPDATE {table} SET session_id = {new_id} WHERE {theirs}", values)
    facets = connection.rows_at_once("session_id, facet, value", f"{FACETS} WHERE {theirs}", old_ids)
    connection.insert(
        f"INSERT INTO {FACETS} VALUES {{rows}} ON CONFLICT DO NOTHING",
        [(new_ids[old_id], *facet) for old_id, *facet in facets],
    )
    columns = f"start_us, id, {_DESCRIPTION}, last_us, status, status_us"
    sessions = connection.rows_at_once(columns, f"{SESSIONS} WHERE id {connection.any_of}", old_ids)
    kept = ", ".join(f"{column} = COALESCE(old.{column}, excluded.{column})" for column in _DESCRIPTION.split(", "))
    connection.insert(
        f"""INSERT INTO {SESSIONS} AS old ({columns}) VALUES {{rows}}
        ON CONFLICT (id) DO UPDATE SET {kept}, {MERGED_ACTIVITY}""",
        [(start_us, new_ids[old_id], *rest) for start_us, old_id, *rest in sorted(map(tuple, sessions))],
    )
    connection.run(f"DELETE FROM {FACETS} WHERE {theirs}", old_ids)
    connection.run(f"DELETE FROM {SESSIONS} WHERE id {connection.any_of}", old_ids)
    return traces
