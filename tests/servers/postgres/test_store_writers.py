"""Writing to a store in PostgreSQL."""

from concurrent.futures import ThreadPoolExecutor
from unittest import mock

from agent_otel._config import settings
from agent_otel._db import postgres as backend
from agent_otel._db.locations import database_at
from agent_otel._store.browsing import prune
from agent_otel._store.schema import SCHEMA
from agent_otel._store.writer import StoreWriter
from agent_otel.store import open_store

from in_process.store.test_write_order import *
from in_process.store.test_write_order import parts_of
from in_process.store.test_writing import *
from processes.store.test_migrating import *
from processes.store.test_services import *
from processes.store.test_writers import *
from support.console import CONSOLE, ask, finish
from support.postgres import PASSWORD
from support.processes import wait_for
from support.stores import calls_in


def test_rows_wait_for_postgresql_to_come_back(programs, postgres):
    location = postgres.new_database()
    with programs.start(CONSOLE, OTEL_AGENT_STORE=location) as process:
        assert ask(process, "calls(1) or telemetry.flush(30)") == "True"
        postgres.stop()
        try:
            assert ask(process, "calls(9) or telemetry.flush(1)") == "False"
        finally:
            postgres.start()
        lines = finish(process)
    assert (calls_in(location), len(lines), PASSWORD in str(lines)) == (10, 2, False)


def test_every_change_takes_its_locks_in_one_order(location):
    """So that no two processes deadlock: not those that write one run, nor one that erases meanwhile."""
    taken = {}
    rows = backend._Connection.rows

    def noting_locks(connection, sql, parameters=()):
        if "pg_advisory_xact_lock" in sql and "unnest" in sql:
            taken.setdefault(connection, []).extend(parameters[0])
        return rows(connection, sql, parameters)

    chosen = settings.load()
    writer = StoreWriter(database_at(location, SCHEMA, chosen), chosen, None)
    with mock.patch.object(backend._Connection, "rows", noting_locks), open_store(location) as store:
        for trace in range(1, 9):
            for items in parts_of(trace)[:: 1 if trace % 2 else -1]:
                writer.send(items)
        store.rewind_session("s1", "now")
        assert (store.erase(session="s2").entries, prune(store, "2100-01-01")) == (2, 7)
    writer.close()
    assert len(taken) == 19
    assert all(numbers == sorted(numbers) for numbers in taken.values())


def test_pruning_a_score_with_no_run_waits_for_a_writer_of_its_trace(written, location):
    trace_id = "ab" * 16
    store = written(f'import agent_otel as ao; ao.score("judge", 1, trace_id="{trace_id}")')
    with open_store(location) as other, ThreadPoolExecutor(1) as thread:
        with other._database.writing() as writer:
            writer.lock_traces([trace_id])
            pruning = thread.submit(prune, store, "2100-01-01")
            wait_for(lambda: writer.rows("SELECT 1 FROM pg_locks WHERE locktype = 'advisory' AND NOT granted"))
            assert writer.run("UPDATE agent_otel_entries SET team = 'blue'") == 1
        assert (pruning.result(), store.events()) == (0, [])
