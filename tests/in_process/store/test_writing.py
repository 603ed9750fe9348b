"""Where rows go, in which format, and for how long."""

import contextlib
import json
import os
import sqlite3
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest

from agent_otel._db.database import Schema
from agent_otel._store import reader
from agent_otel.store import StoreError, open_store

from support.postgres import sql
from support.processes import ROOT
from support.stores import calls_in

ONE_CALL = "import agent_otel\nagent_otel.tool(abs)(1)"
STORY = ROOT / "tests" / "fixtures" / "story.py"


def test_with_nothing_set_the_first_run_says_where_its_private_file_is(in_process):
    path = in_process.folder / ".local" / "share" / "agent-otel" / "store.db"
    (line,) = in_process.run(ONE_CALL).stderr.splitlines()
    assert (str(path) in line, in_process.run(ONE_CALL).stderr, calls_in(path)) == (True, "", 2)
    assert {file.stat().st_mode & 0o077 for file in (path.parent, *path.parent.iterdir())} == {0}


@pytest.mark.parametrize(
    ("variables", "is_on"),
    [
        ({"OTEL_TRACES_EXPORTER": "console"}, False),
        ({"OTEL_AGENT_STORE": "none"}, False),
        ({"OTEL_TRACES_EXPORTER": "none"}, True),
    ],
)
def test_an_exporter_turns_the_default_store_off(in_process, variables, is_on):
    in_process.run(ONE_CALL, **variables)
    assert (in_process.folder / ".local").exists() == is_on


def test_a_newer_format_is_refused_untouched(in_process, location):
    open_store(location).close()
    is_file = os.path.exists(location)
    sql(location, "PRAGMA user_version = 99" if is_file else "UPDATE agent_otel_formats SET version = 99")
    before = is_file and Path(location).read_bytes()
    (line,) = in_process.run(ONE_CALL, OTEL_AGENT_STORE=location).stderr.splitlines()
    with pytest.raises(StoreError, match="format 99"):
        open_store(location)
    assert ("upgrade" in line, is_file and Path(location).read_bytes()) == (True, before)
    assert sql(location, "SELECT COUNT(*) FROM agent_otel_entries") == [(0,)]


def test_a_later_format_migrates_what_is_there(in_process, location, monkeypatch):
    in_process.run(ONE_CALL, OTEL_AGENT_STORE=location)
    later = Schema("store", (*reader.SCHEMA.migrations, ["ALTER TABLE agent_otel_entries ADD COLUMN extra TEXT"]))
    monkeypatch.setattr(reader, "SCHEMA", later)
    open_store(location).close(), open_store(location).close()
    assert sql(location, "SELECT name, extra FROM agent_otel_entries") == [("abs", None)]


@pytest.mark.parametrize(("wal", "mode"), [("true", "wal"), ("false", "delete")])
def test_a_shared_file_system_is_a_setting(in_process, tmp_path, wal, mode):
    in_process.run(ONE_CALL, OTEL_AGENT_STORE=tmp_path / "s.db", OTEL_AGENT_STORE_WAL=wal)
    assert (sql(tmp_path / "s.db", "PRAGMA journal_mode"), calls_in(tmp_path / "s.db")) == ([(mode,)], 1)


def test_retention_deletes_whole_sessions_but_not_what_a_fork_needs(in_process, location):
    in_process.run(STORY, OTEL_AGENT_STORE=location)
    sql(location, "UPDATE agent_otel_sessions SET last_us = 1")
    with open_store(location) as store:
        store.fork_session("second", new_id="fork")
        in_process.run(ONE_CALL, OTEL_AGENT_STORE=location, OTEL_AGENT_STORE_RETENTION_DAYS=7)
        assert [it.id for it in store.list_sessions()][1:] == ["fork", "second"]
    assert (calls_in(location), sql(location, "SELECT * FROM agent_otel_label_sets")) == (2, [])


def test_events_reach_cortex_after_an_outage(in_process):
    requests = []

    class Cortex(BaseHTTPRequestHandler):
        def do_POST(self):
            body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            requests.append((self.path, self.headers["Authorization"], body))
            self.do_GET(503 if len(requests) == 1 else 200)

        def do_GET(self, status=None):
            self.send_response(status or (200 if self.path == "/api/v1/health" else 404))
            self.end_headers()

    server = ThreadingHTTPServer(("127.0.0.1", 0), Cortex)
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    variables = {
        "OTEL_AGENT_CORTEX_URL": f"http://127.0.0.1:{server.server_port}/",
        "OTEL_AGENT_CORTEX_TOKEN": "s3cret",
    }
    variables |= {"OTEL_AGENT_CORTEX_NAMESPACE": "shop", "OTEL_AGENT_STORE": "none"}
    outputs = in_process.run(STORY, **variables).stderr + in_process.cli("status", **variables).stdout
    server.shutdown(), server.server_close()
    assert ({(*request[:2], request[2]["namespace"]) for request in requests}, "s3cret" in outputs) == (
        {("/api/v1/events", "Bearer s3cret", "shop")},
        False,
    )
    events = {event["id"]: event for _, _, body in requests[1:] for event in body["events"]}
    assert {event["event_type"] for event in events.values()} == {
        "tool_call",
        "llm_call",
        "decision",
        "delegation",
        "error",
    }
    for event in events.values():
        assert {"id", "event_type", "agent_id", "timestamp"} <= event.keys()
        assert (event.get("parent_event", event["id"]) in events, type(event.get("duration_ms", 0))) == (True, int)
        assert {type(value) for value in event["fields"].values()} == {str}
    assert (len(events), "hunter2" in str(events)) == (17, False)


def test_a_wrong_path_is_called_what_it_is(in_process, tmp_path):
    with contextlib.closing(sqlite3.connect(tmp_path / "other")) as other:
        other.execute("PRAGMA user_version = 1")
    for path, cause in ((tmp_path, "is a folder"), ("other", "some other program's database")):
        assert cause in in_process.cli("sessions", "--store", path, check=False).stderr
