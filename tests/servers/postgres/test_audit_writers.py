"""Writing to an audit chain in PostgreSQL."""

import contextlib
import json
import sys

import psycopg
import pytest

from agent_otel import audit

from processes.audit.test_writers import *
from support.postgres import sql


def test_a_commit_whose_answer_is_lost_is_not_repeated(postgres, monkeypatch):
    from agent_otel._audit import chain, records
    from agent_otel._config.settings import Settings

    location, commit = postgres.new_database(), psycopg.Connection.commit

    def commit_unheard(connection):
        commit(connection)
        raise psycopg.OperationalError("connection lost")

    first, second, third = (records.draft("run", {}) for _ in range(3))
    with contextlib.closing(chain.chain_at(location, Settings())) as target:
        target.append([first], None)
        with monkeypatch.context() as patch, pytest.raises(audit.AuditError):
            patch.setattr(psycopg.Connection, "commit", commit_unheard), target.append([second], None)
        assert target.append([second, third], None).sequence == 3 == audit.verify(location).records


def test_without_file_locks_what_is_lost_at_exit_is_recorded_once(in_process, location, monkeypatch):
    monkeypatch.setitem(sys.modules, "fcntl", None)
    source = "import agent_otel as ao; [ao.tool('t')(int)() for _ in range(3)]"
    variables = {"OTEL_AGENT_AUDIT": location, "OTEL_AGENT_STORE": "none"}
    audit.keygen(in_process.folder / "key")
    in_process.run(source, OTEL_AGENT_AUDIT_KEY="key", **variables)
    for _ in range(2):  # with no key they add nothing, and the second has claimed the note of the first
        assert "audit_records: 3" in in_process.run(source, OTEL_AGENT_SHUTDOWN_TIMEOUT=0.3, **variables).stderr
    for _ in range(2):
        in_process.run(source, OTEL_AGENT_AUDIT_KEY="key", **variables)
    gaps = sql(location, """SELECT body FROM agent_otel_audit WHERE header LIKE '%"type":"gap"%'""")
    assert ([json.loads(body)["records"] for (body,) in gaps], audit.verify(location).records) == ([6], 10)
