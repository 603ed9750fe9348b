"""Changes to what is stored: forks, rewinds, moves and pruning."""

import time
from collections.abc import Container

from agent_otel._db.database import Connection, Database, StoreError, marks
from agent_otel._store.processes import live_processes, running_sessions
from agent_otel._store.schema import ENTRIES, FACETS, LABEL_SETS, PROCESSES, SESSIONS, SHARES

_SESSIONS_AT_ONCE = 500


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
        f"""INSERT INTO {SESSIONS} (id, team, project, profile, model, labels, metadata, start_us, last_us, forked_from)
        SELECT ?, team, project, profile, model, labels, metadata, ?, ?, id FROM {SESSIONS} WHERE id = ?""",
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
    connection.run(
        f"UPDATE {SESSIONS} SET rewound_to_us = ?, rewound_at_us = ? WHERE id = ?", (to_us, now_us, session_id)
    )
    connection.run(
        f"UPDATE {ENTRIES} SET hidden_us = NULL WHERE session_id = ? AND hidden_us IS NOT NULL", (session_id,)
    )
    _hide(connection, session_id, to_us, now_us)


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


def move_session(connection: Connection, old_id: str, new_id: str) -> None:
    if connection.run(f"UPDATE {ENTRIES} SET session_id = ? WHERE session_id = ?", (new_id, old_id)):
        connection.run(
            f"INSERT INTO {FACETS} SELECT ?, facet, value FROM {FACETS} WHERE session_id = ? ON CONFLICT DO NOTHING",
            (new_id, old_id),
        )
        first_model = f"(SELECT model FROM {SESSIONS} WHERE id = ?)"
        connection.run(f"UPDATE {SESSIONS} SET model = COALESCE(model, {first_model}) WHERE id = ?", (old_id, new_id))
    connection.run(f"DELETE FROM {FACETS} WHERE session_id = ?", (old_id,))
    connection.run(f"DELETE FROM {SESSIONS} WHERE id = ?", (old_id,))


def _prunable(database: Database) -> str:
    """SQL that selects idle sessions, with the cut-off time as both of its parameters.

    Sessions are pruned whole, so that no total is ever partial.
    """
    return f"""FROM {SESSIONS} WHERE last_us < ?
        AND id NOT IN (
            SELECT source_id FROM {SHARES} JOIN {SESSIONS} AS fork ON fork.id = session_id WHERE fork.last_us >= ?
        )
        AND id NOT IN ({running_sessions(database)})"""


def count_prunable(database: Database, before_us: int) -> int:
    return int(database.rows(f"SELECT COUNT(*) {_prunable(database)}", (before_us, before_us))[0][0])


def prune_some(database: Database, before_us: int) -> int:
    """Deletes a few sessions that have been idle since before a moment. Returns how many; 0 once all is done."""
    with database.writing() as connection:
        found = connection.rows(f"SELECT id {_prunable(database)} LIMIT {_SESSIONS_AT_ONCE}", (before_us, before_us))
        ids = [session_id for (session_id,) in found]
        if ids:
            for table in (ENTRIES, FACETS, SHARES):
                connection.run(f"DELETE FROM {table} WHERE session_id IN ({marks(ids)})", ids)
            connection.run(f"DELETE FROM {SESSIONS} WHERE id IN ({marks(ids)})", ids)
        connection.run(f"DELETE FROM {ENTRIES} WHERE session_id = '' AND start_us < ?", (before_us,))
        connection.run(
            f"DELETE FROM {PROCESSES} WHERE beat_us < ? AND id NOT IN ({live_processes(database)})", (before_us,)
        )
        if 0 < len(ids) < _SESSIONS_AT_ONCE:
            in_use = f"SELECT label_set FROM {ENTRIES} WHERE label_set IS NOT NULL"
            connection.run(f"DELETE FROM {LABEL_SETS} WHERE id IN (SELECT id FROM {LABEL_SETS} EXCEPT {in_use})")
        return len(ids)
