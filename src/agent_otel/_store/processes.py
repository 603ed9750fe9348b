"""Heartbeats of the processes that write to the store.

A reader uses them to tell running work from work whose process has died.
"""

import os
import platform

from agent_otel._db.database import Connection, Database
from agent_otel._store.tables import ENTRIES, PROCESSES, STALE_US

_process_ids: dict[int, str] = {}


def beat(connection: Connection, database: Database) -> None:
    connection.run(
        f"""INSERT INTO {PROCESSES} VALUES (?, ?, ?, {database.now_us})
        ON CONFLICT (id) DO UPDATE SET beat_us = excluded.beat_us""",
        (process_id(), platform.node(), os.getpid()),
    )


def process_id() -> str:
    """A random id for this process. A forked child gets its own."""
    return _process_ids.get(os.getpid()) or _process_ids.setdefault(os.getpid(), os.urandom(8).hex())


def live_processes(database: Database) -> str:
    """SQL for the ids of the processes with a recent heartbeat."""
    return f"SELECT id FROM {PROCESSES} WHERE beat_us > {database.now_us} - {STALE_US}"


def running_sessions(database: Database) -> str:
    """SQL for the ids of the sessions with unfinished work in a live process."""
    return f"SELECT session_id FROM {ENTRIES} WHERE status IS NULL AND process_id IN ({live_processes(database)})"
