"""Whichever process writes first, in whatever batches, and however often, the store gives the same answers."""

import random
from unittest import mock

import pytest

from agent_otel._config import settings
from agent_otel._db import sqlite
from agent_otel._db.locations import database_at
from agent_otel._model.operation import Operation, Run, Service
from agent_otel._model.session import NO_SESSION, Session, SessionContext
from agent_otel._model.usage import Usage
from agent_otel._store import batch
from agent_otel._store.observer import StoreObserver
from agent_otel._store.schema import SCHEMA
from agent_otel._store.writer import StoreWriter
from agent_otel.store import open_store

START_NS = 1_790_000_000 * 10**9


def items_of_service(service, trace_id, steps, remote_parent=0, session=NO_SESSION.session):
    """Each step is an id, a kind, a name, and an error type or None. Each is beneath the one before."""
    items = []
    observer = StoreObserver([lambda item, _: items.append(item)], settings.load())
    operations = []
    for number, kind, name, error_type in steps:
        own_id = trace_id * 100 + number
        run = operations[0].run if operations else Run(own_id, 0)
        operation = Operation(kind, name, trace_id, own_id, own_id, run, START_NS + own_id * 10**9)
        operation.parent_id = operations[-1].id if operations else None
        operation.remote_parent_id = remote_parent and trace_id * 100 + remote_parent
        operation.service, operation.error_type = Service(service), error_type
        operation.session_context, operation.session_id = SessionContext(session), session.id
        observer.started(operation)
        operations.append(operation)
    for operation in reversed(operations):
        operation.end_ns = START_NS + (trace_id * 100 + 99 - operation.id % 100) * 10**9
        operation.status = "error" if operation.error_type else "ok"
        operation.usage = Usage(1000) if operation.kind == "model" else None
        observer.ended(operation)
    return items


@pytest.mark.parametrize("is_named", [True, False])
def test_the_parts_of_a_run_join_in_any_order(location, is_named):
    rng = random.Random(3)
    chosen = settings.load()
    writer = StoreWriter(database_at(location, SCHEMA, chosen), chosen, None)
    traces = range(1, 13)
    for trace in traces:
        session = Session(f"s{trace}" if is_named else None, team="blue")
        api = [(1, "agent", "front", None), (2, "tool", "ask", "ToolError")]
        mcp = [(3, "tool", "ask", "HTTPError"), (4, "step", "post", "HTTPError")]
        worker = [(5, "agent", "back", "Timeout"), (6, "model", "gpt-4o-mini", "Timeout")]
        queues = {
            "api": items_of_service("api", trace, api, session=session),
            "mcp": items_of_service("mcp", trace, mcp, 2),
            "worker": items_of_service("worker", trace, worker, 4),
        }
        while waiting := [name for name in queues if queues[name]]:
            name, count = rng.choice(waiting), rng.randint(1, 3)
            with mock.patch.object(batch, "process_id", return_value=name):
                for _ in range(rng.choice((1, 1, 2))):  # a commit's answer can be lost
                    writer.send(queues[name][:count])
            del queues[name][:count]
    writer.close()
    with open_store(location, read_only=True) as store:
        runs = store.list_runs()
        assert {(it.name, it.status, it.team, it.tool_calls, it.errors, it.input_tokens) for it in runs} == {
            ("front", "ok", "blue", 1, 1, 1000)
        }
        assert [(it.id, it.errors, it.status) for it in store.list_sessions()] == [
            (it.session_id, 1, "ok") for it in runs
        ]
        assert [(it.count, it.error_type) for it in store.find_errors()] == [(len(traces), "Timeout")]
        assert store.get_cost_summary(team="blue").input_tokens == 1000 * len(traces)
        for run in runs:
            operations = store.get_run(run.trace_id).operations
            assert [it.parent_id for it in operations] == [None, *(it.id for it in operations[:-1])]


def parts_of(trace):
    session = Session(f"s{trace}", team="blue")
    api = items_of_service("api", trace, [(1, "agent", "front", None)], session=session)
    return api, items_of_service("worker", trace, [(2, "model", "gpt-4o-mini", None)], 1)


def test_joining_many_runs_takes_as_few_steps_as_joining_one(tmp_path):
    """At each step SQLite gives up the GIL, and a busy application keeps it while the writer holds the file."""
    chosen = settings.load()
    writer = StoreWriter(database_at(str(tmp_path / "db"), SCHEMA, chosen), chosen, None)
    steps = []
    for traces in (range(1, 2), range(2, 66)):
        apis, workers = zip(*map(parts_of, traces), strict=True)
        writer.send([item for items in apis for item in items])
        with (
            mock.patch.object(sqlite._Connection, "run", autospec=True, side_effect=sqlite._Connection.run) as run,
            mock.patch.object(sqlite._Connection, "run_many", side_effect=AssertionError),
        ):
            writer.send([item for items in workers for item in items])
        steps.append(run.call_count)
    writer.close()
    assert steps[0] == steps[1]
    with open_store(tmp_path / "db") as store:
        assert [it.input_tokens for it in store.list_sessions(limit=100)] == [1000] * 65
