"""Getting rows in from many processes, and when the store is unwell."""

import contextlib
import os
import sqlite3

import pytest

from agent_otel.store import open_store

from support.console import CONSOLE, ask, finish
from support.postgres import sql
from support.processes import wait_for
from support.stores import calls_in


def test_running_work_is_visible_and_that_of_a_silent_process_is_abandoned(programs, location):
    with programs.start(CONSOLE, OTEL_AGENT_STORE=location) as process:
        ask(process, "(span := ao.get_tracer().start_span('s', attributes={'gen_ai.tool.name': 'theirs'})).name")
        wait_for(lambda: calls_in(location, status="running") == 1)
        with open_store(location) as store:
            assert [(it.status, it.ended_at) for it in store.list_sessions(status="running")] == [("running", None)]
            process.kill()
            sql(location, "UPDATE agent_otel_processes SET beat_us = beat_us - 46000000")
            assert ([it.status for it in store.list_sessions()], calls_in(location, status="abandoned")) == (
                ["abandoned"],
                1,
            )


def test_four_processes_write_one_new_store_while_another_reads(programs, location):
    source = "import agent_otel as ao\ninput()\nfor _ in range(1500):\n    with ao.session('s'): ao.tool(abs)(1)"
    with contextlib.ExitStack() as stack:
        writers = [
            stack.enter_context(programs.start(source, OTEL_AGENT_STORE=location, OTEL_AGENT_SHUTDOWN_TIMEOUT=60))
            for _ in range(4)
        ]
        for writer in writers:
            print(file=writer.stdin, flush=True)
        seen = []
        while any(writer.poll() is None for writer in writers):
            seen.append(calls_in(location))
    assert (calls_in(location), seen) == (6000, sorted(seen))


def test_forked_workers_lose_no_row_and_repeat_none(programs, location):
    source = """
        import multiprocessing
        import agent_otel as ao

        ao.tool(abs)(1), ao.configure().flush(), ao.tool(abs)(1)
        with multiprocessing.get_context("fork").Pool(3) as pool:
            pool.map(eval, ["__import__('agent_otel').tool(abs)(1)"] * 50)
        ao.tool(abs)(1)
    """
    programs.run(source, OTEL_AGENT_STORE=location)
    assert calls_in(location) == 53


def test_processes_that_share_a_deleted_file_all_move_to_one_new_file(programs, tmp_path):
    path = tmp_path / "store.db"
    with contextlib.ExitStack() as stack:
        writers = [stack.enter_context(programs.start(CONSOLE, OTEL_AGENT_STORE=path)) for _ in range(3)]
        for round_number in range(6):
            if round_number:
                os.remove(path)  # which leaves its -wal and -shm, open in every process
            for writer in writers:
                print("calls(50) or telemetry.flush(30)", file=writer.stdin, flush=True)
            assert [writer.stdout.readline() for writer in writers] == ["True\n"] * 3
            assert calls_in(path) == 150
        for writer in writers:
            finish(writer)
    assert (calls_in(path), sql(path, "PRAGMA integrity_check")) == (150, [("ok",)])


def test_a_locked_file_never_stops_the_application(programs, tmp_path):
    path = tmp_path / "store.db"
    open_store(path).close()
    with programs.start(CONSOLE, OTEL_AGENT_STORE=path) as process:
        with contextlib.closing(sqlite3.connect(path)) as lock:
            lock.execute("BEGIN EXCLUSIVE")
            assert ask(process, "calls(100) or telemetry.flush(2)") == "False"
        lines = finish(process)
    assert (calls_in(path), "locked" in lines[0], len(lines)) == (100, True, 2)


@pytest.mark.parametrize("trouble", ["full", "cannot be created", "not a database"])
def test_a_store_that_takes_nothing_loses_rows_and_counts_them(programs, tmp_path, receiver, trouble):
    (tmp_path / "text").write_text("notes " * 100)
    path = tmp_path / {"full": "store.db", "cannot be created": "text/store.db"}.get(trouble, "text")
    variables = {"OTEL_AGENT_STORE": path, "OTEL_AGENT_QUEUE_MAX_BYTES": 20_000, "OTEL_AGENT_SHUTDOWN_TIMEOUT": 1}
    with programs.start(CONSOLE, OTEL_TRACES_EXPORTER="none", **variables, **receiver.variables) as process:
        if trouble == "full":
            ask(process, "(limits := __import__('resource')).setrlimit(limits.RLIMIT_FSIZE, (100, 100))")
        assert ask(process, "calls(100) or telemetry.flush(1)") == "False"
        ask(process, "telemetry.flush(0.5)")
        assert any(str(path) in line for line in finish(process))
    assert (receiver.total("agent.otel.dropped.total") >= 100, (tmp_path / "text").read_text()) == (
        True,
        "notes " * 100,
    )


def test_our_own_queries_make_no_spans(programs, receiver, tmp_path):
    source = """
        import sqlite3
        import agent_otel as ao
        from agent_otel.store import open_store

        def connect(*arguments, connect=sqlite3.connect, **options):
            connection = connect(*arguments, **options)
            connection.set_trace_callback(lambda statement: ao.get_tracer().start_span("query").end())
            return connection

        sqlite3.connect = connect
        ao.tool(abs)(1), ao.configure().flush(), open_store().events()
        connect(":memory:").execute("SELECT 1")
    """
    programs.run(source, OTEL_AGENT_STORE=tmp_path / "s.db", **receiver.variables)
    assert [span.name for span in receiver.spans] == ["execute_tool abs", "query"]


def test_a_batch_takes_few_statements_since_each_may_wait_for_a_busy_applications_gil(programs, tmp_path):
    source = """
        import functools, sqlite3
        import agent_otel as ao

        class Counting(sqlite3.Connection):
            statements = 0
            def execute(self, *arguments):
                Counting.statements += 1
                return super().execute(*arguments)
            def executemany(self, sql, rows):
                Counting.statements += len(rows)
                return super().executemany(sql, rows)

        sqlite3.connect = functools.partial(sqlite3.connect, factory=Counting)
        for _ in range(3000):
            ao.tool(abs)(1)
        ao.configure().flush(60)
        print(Counting.statements)
    """
    statements = int(programs.run(source, OTEL_AGENT_STORE=tmp_path / "s.db").stdout)
    assert (0 < statements < 3000, calls_in(tmp_path / "s.db")) == (True, 3000)
