"""Deletes entries and sessions with all that was made from them, and prunes the sessions that have been idle."""

from collections.abc import Collection

from agent_otel._db.database import Connection, Database
from agent_otel._store import summaries
from agent_otel._store.processes import live_processes, running_sessions
from agent_otel._store.tables import (
    DAY_US,
    ENTRIES,
    FACETS,
    LABEL_SETS,
    MESSAGES,
    PROCESSES,
    PURCHASES,
    SESSIONS,
    SHARES,
    TEXTS,
    TRANSCRIPTS,
)
from agent_otel._store.traces import forget_empty, traces_where

_SESSIONS_AT_ONCE = 200


def delete_entries(connection: Connection, condition: str, values: Collection[object]) -> int:
    """Returns how many. Their messages stay, since those belong to the session. The caller has locked everything."""
    traces = traces_where(connection, condition, values)
    keys = f"SELECT start_us, id FROM {ENTRIES} WHERE {condition}"
    for table in (TEXTS, TRANSCRIPTS):
        connection.run(f"DELETE FROM {table} WHERE (start_us, entry_id) IN ({keys})", tuple(values))
    count = connection.run(f"DELETE FROM {ENTRIES} WHERE {condition}", tuple(values))
    summaries.refresh(connection, traces)
    forget_empty(connection, traces)
    return count


def delete_sessions(connection: Connection, session_ids: Collection[str]) -> int:
    """Returns how many entries they had. The caller has locked everything."""
    values = (connection.listed(session_ids),)
    count = delete_entries(connection, f"session_id {connection.any_of}", values)
    for table in (MESSAGES, FACETS, SHARES):
        connection.run(f"DELETE FROM {table} WHERE session_id {connection.any_of}", values)
    connection.run(f"DELETE FROM {SESSIONS} WHERE id {connection.any_of}", values)
    return count


def delete_unused(connection: Connection) -> None:
    """The labels that no entry has any more, and the purchases of days that have gone."""
    connection.run(f"DELETE FROM {PURCHASES} WHERE day < (SELECT MIN(start_us) / {DAY_US} FROM {ENTRIES})")
    in_use = " EXCEPT ".join(
        f"SELECT label_set FROM {table} WHERE label_set IS NOT NULL" for table in (SESSIONS, ENTRIES)
    )
    connection.run(f"DELETE FROM {LABEL_SETS} WHERE id IN (SELECT id FROM {LABEL_SETS} EXCEPT {in_use})")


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
        source = f"(SELECT id {_prunable(database)} LIMIT {_SESSIONS_AT_ONCE}) AS idle"
        ids = []
        if connection.rows(f"SELECT 1 FROM {source} LIMIT 1", (before_us, before_us)):
            connection.lock_everything()  # first, so that none is continued after it was chosen
            ids = [session_id for (session_id,) in connection.rows_at_once("id", source, (before_us, before_us))]
            delete_sessions(connection, ids)
        strays = "session_id = '' AND start_us < ?"
        if connection.rows(f"SELECT 1 FROM {ENTRIES} WHERE {strays} LIMIT 1", (before_us,)):
            connection.lock_everything()  # before their rows, which a writer may be giving a session
            delete_entries(connection, strays, (before_us,))
        connection.run(
            f"DELETE FROM {PROCESSES} WHERE beat_us < ? AND id NOT IN ({live_processes(database)})", (before_us,)
        )
        if 0 < len(ids) < _SESSIONS_AT_ONCE:
            delete_unused(connection)
        return len(ids)
