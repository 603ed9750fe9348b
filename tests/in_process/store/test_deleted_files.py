"""The store's files, and an audit chain's, are deleted, renamed or replaced under a running program."""

import os
import shutil
from pathlib import Path

import pytest

from agent_otel import audit
from agent_otel._audit import file_chain
from agent_otel._store import writer
from agent_otel.store import StoreError, open_store

from support.postgres import sql
from support.stores import calls_in

PROGRAM = """
    import os, shutil, agent_otel as ao
    from agent_otel.store import open_store

    telemetry, path = ao.configure(), os.path.abspath("kept/data")
    with ao.agent("long"):
        ao.tool("before")(int)()
        assert telemetry.flush(30)
        {change}
        for _ in range(200):
            ao.tool("after")(int)()
        assert telemetry.flush(30)
        {check}
"""
SEES_ALL = """with open_store(path, read_only=True) as store:
            operations = store.get_session_detail(store.list_sessions()[0].id).operations
            print([operation.name for operation in operations if operation.status == "running"])
            print({it.tool: it.calls for it in store.get_tool_stats()}["after"])"""
CHANGES = {
    "all files": "[os.remove(f'kept/{name}') for name in os.listdir('kept')]",
    "the folder": "shutil.rmtree('kept')",
    "the main file": "os.remove(path)",
    "renamed": "os.rename(path, 'old')",
    "replaced": "open_store('other').close(), os.replace('other', path)",
    "emptied": "os.truncate(path, 0)",
}
LOGS = {
    "the log": "os.remove(path + '-wal')",
    "its index": "os.remove(path + '-shm')",
    "both companions": "os.remove(path + '-wal'), os.remove(path + '-shm')",
}


@pytest.mark.parametrize(
    ("change", "wal"),
    [
        *(pytest.param(change, True, id=name) for name, change in (CHANGES | LOGS).items()),
        *(pytest.param(change, False, id=f"{name}, no WAL") for name, change in CHANGES.items()),
    ],
)
def test_later_rows_and_running_work_reach_the_path_with_one_line(in_process, location, change, wal):
    open_store(location).close()
    source = PROGRAM.format(change=change, check=SEES_ALL)
    result = in_process.run(source, OTEL_AGENT_STORE=location, OTEL_AGENT_STORE_WAL=wal)
    (line,) = result.stderr.splitlines()
    assert f"{location} was deleted or replaced" in line
    assert result.stdout.splitlines() == ["['long']", "200"]
    assert sql(location, "PRAGMA integrity_check") == [("ok",)]
    assert calls_in(location) == (201 if change in LOGS.values() else 200)
    assert os.stat(location).st_mode & 0o077 == 0


def test_a_renamed_file_keeps_the_rows_that_were_only_in_its_log(in_process, location):
    in_process.run(PROGRAM.format(change=CHANGES["renamed"], check=""), OTEL_AGENT_STORE=location)
    assert calls_in(in_process.folder / "old") == 1


def test_a_batch_whose_file_is_deleted_as_it_is_written_is_written_again(in_process, location, monkeypatch):
    beat = writer.beat

    def delete_once(*arguments):
        monkeypatch.setattr(writer, "beat", beat)
        shutil.rmtree(Path(location).parent)
        beat(*arguments)

    monkeypatch.setattr(writer, "beat", delete_once)
    in_process.run("import agent_otel\nagent_otel.tool(abs)(1)", OTEL_AGENT_STORE=location)
    assert calls_in(location) == 1


def test_a_reader_that_stays_open_follows_the_path(in_process, location):
    in_process.run("import agent_otel\nagent_otel.tool('old')(int)()", OTEL_AGENT_STORE=location)
    with open_store(location, read_only=True) as store:
        os.remove(location)
        with pytest.raises(StoreError, match="there is no store"):
            store.get_tool_stats()
        in_process.run("import agent_otel\nagent_otel.tool('new')(int)()", OTEL_AGENT_STORE=location)
        assert [stats.tool for stats in store.get_tool_stats()] == ["new"]


@pytest.mark.parametrize("name", ["the folder", "renamed", "emptied"])
def test_an_audit_chain_starts_again_with_one_line(in_process, location, name):
    source = PROGRAM.format(change=CHANGES[name], check="")
    result = in_process.run(source, OTEL_AGENT_AUDIT=location, OTEL_AGENT_STORE="none", OTEL_AGENT_CORRELATION_ID="c")
    (line,) = result.stderr.splitlines()
    assert f"{location} was deleted or replaced" in line
    assert audit.verify(location).is_valid
    assert [entry["name"] for entry in audit.show("c", location)[0].entries] == ["long", *["after"] * 200]


def test_records_whose_file_is_deleted_as_they_are_written_are_written_again(in_process, location, monkeypatch):
    linked = file_chain.linked

    def delete_once(*arguments):
        monkeypatch.setattr(file_chain, "linked", linked)
        os.remove(location)
        return linked(*arguments)

    monkeypatch.setattr(file_chain, "linked", delete_once)
    in_process.run("import agent_otel\nagent_otel.tool(abs)(1)", OTEL_AGENT_AUDIT=location, OTEL_AGENT_STORE="none")
    assert audit.verify(location).records == 1
