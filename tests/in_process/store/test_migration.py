"""A store of format 1: read as it is, and migrated by the first writer."""

import contextlib
import shutil
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from agent_otel._config import settings
from agent_otel._control.registry import registry_of
from agent_otel._db.database import Schema, marks
from agent_otel._db.locations import database_at
from agent_otel._store import reader
from agent_otel._store.browsing import choices
from agent_otel._store.schema import SCHEMA
from agent_otel._store.timeline import timeline
from agent_otel.store import StoreError, open_store

from support.postgres import sql
from support.processes import ROOT

NEWEST = len(SCHEMA.migrations)
PRICES = "models: {house-model: {input: 1, output: 1, tiers: [{above: 200000, input: 3}]}}"


@pytest.fixture
def old_writer(location, tmp_path, monkeypatch):
    """A connection as the first release holds it, to a store with the rows that it wrote."""
    (tmp_path / "prices.yaml").write_text(PRICES)
    monkeypatch.setenv("OTEL_AGENT_PRICES", str(tmp_path / "prices.yaml"))
    database = database_at(location, Schema("store", SCHEMA.migrations[:1]), settings.load())
    fixture = shutil.copy(ROOT / "tests" / "fixtures" / "store-format-1.db", tmp_path)
    with contextlib.closing(sqlite3.connect(fixture)) as source, database.writing() as connection:
        for (table,) in source.execute("SELECT name FROM sqlite_master WHERE type = 'table'").fetchall():
            for row in source.execute(f"SELECT * FROM {table}"):
                connection.run(f"INSERT INTO {table} VALUES ({marks(row)})", row)
        connection.run(
            "INSERT INTO agent_otel_agents VALUES ('a', 'p', NULL, 'x', 's', 1, 0, 'running', '', 1, 2, 3, 4)"
        )
    yield database
    database.close()


def format_of(location):
    is_file = Path(location).exists()
    return sql(location, "PRAGMA user_version" if is_file else "SELECT version FROM agent_otel_formats")[0][0]


def answers(store):
    sessions = store.list_sessions()
    details = [store.get_session_detail(session.id) for session in sessions]
    costs = [store.get_cost_summary(by) for by in ("model", "day", "agent,session")]
    runs = [list(store.export_runs(sort="cost")), store.list_runs(team="blue", has_errors=True), store.compare("team")]
    found = [store.search(text) for text in ("SHARD order", "where is it", "first")]
    assert all(runs + found)
    details += [runs, found, store.explain(runs[1][0].trace_id), store.find_errors(), choices(store)]
    return sessions, details, costs, timeline(store, "hour"), store.events(), registry_of(store).agents()


def test_a_reader_changes_nothing_and_gets_the_same_answers_after_a_migration(old_writer, location):
    with open_store(location, read_only=True) as store:
        before = answers(store)
        assert (store.get_cost_summary(model="house-model").cost_usd, format_of(location)) == (
            pytest.approx(0.90001),
            1,
        )
        open_store(location).close()
        assert (answers(store), format_of(location)) == (before, NEWEST)


def test_a_migration_keeps_status_codes_apart(old_writer, location):
    with old_writer.writing() as connection:
        errors = connection.rows("SELECT id FROM agent_otel_entries WHERE error_pattern IS NOT NULL")
        for code, (key,) in zip((401, 429, 429), errors, strict=True):
            connection.run(
                "UPDATE agent_otel_entries SET error_pattern = 'HTTP <n>', error_message = ?, agent = 'a' WHERE id = ?",
                (f"HTTP {code}", key),
            )
    with open_store(location) as store:
        assert [(it.message, it.count) for it in store.find_errors()] == [("HTTP 429", 2), ("HTTP 401", 1)]


def test_new_rows_join_the_old_ones(old_writer, written):
    store = written("import agent_otel as ao\nwith ao.model('gpt-4o-mini'): pass")
    summary = store.get_cost_summary(model="gpt-4o-mini")
    assert (summary.requests, summary.input_tokens, summary.unmetered_requests) == (3, 3000, 1)


def test_an_old_writer_is_told_to_upgrade_and_writes_no_more(old_writer, location):
    open_store(location).close()
    with pytest.raises(StoreError, match=rf"format {NEWEST}.*upgrade"), old_writer.writing() as connection:
        connection.run("DELETE FROM agent_otel_entries")
    assert sql(location, "SELECT COUNT(*) FROM agent_otel_entries") != [(0,)]


def test_several_writers_migrate_at_once(old_writer, location):
    def sessions(_):
        with open_store(location) as store:
            return len(store.list_sessions())

    with ThreadPoolExecutor(4) as pool:
        assert (list(pool.map(sessions, range(4))), format_of(location)) == ([3] * 4, NEWEST)


def test_a_migration_that_stops_midway_leaves_format_1(old_writer, location, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(reader, "SCHEMA", Schema("store", (*SCHEMA.migrations, ["SELECT no_such_function()"])))
        with pytest.raises(StoreError):
            open_store(location)
    assert format_of(location) == 1
    with open_store(location) as store:
        assert store.get_cost_summary().requests == 3


def test_a_migration_keeps_a_file_out_of_wal_mode(tmp_path):
    path = shutil.copy(ROOT / "tests" / "fixtures" / "store-format-1.db", tmp_path)
    sql(path, "PRAGMA journal_mode = DELETE")
    open_store(path).close()
    assert (format_of(path), sql(path, "PRAGMA journal_mode")) == (NEWEST, [("delete",)])
