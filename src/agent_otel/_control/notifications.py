"""PostgreSQL's notifications. They only make a reader look sooner, so one that is missed loses nothing."""

import threading
from collections.abc import Callable

from agent_otel._db.database import Database, StoreError
from agent_otel._runtime.threads import halt_if_inherited, start_thread

_RETRY_SECONDS = 1


def listen(database: Database, channel: str, wake: Callable[[], object], stop: threading.Event) -> None:
    """Calls `wake`, on a thread of its own, until `stop` is set. Does nothing on SQLite or behind a pooler."""
    if not database.is_postgres:
        return
    from agent_otel._db.postgres import Postgres, has_own_session

    def work() -> None:
        while isinstance(database, Postgres) and not stop.is_set():
            try:
                with database.own_connection() as connection:
                    if not has_own_session(connection):
                        return
                    connection.execute(f"LISTEN {channel}".encode())
                    wake()
                    while not stop.is_set():
                        if list(connection.notifies(timeout=_RETRY_SECONDS, stop_after=1)):
                            wake()
                        halt_if_inherited()
            except StoreError:  # whoever reads the tables reports the outage
                stop.wait(_RETRY_SECONDS)
                halt_if_inherited()

    start_thread("listener", work)
