"""Writing to an audit chain in PostgreSQL."""

import contextlib

import psycopg
import pytest

from agent_otel import audit

from processes.audit.test_writers import *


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
