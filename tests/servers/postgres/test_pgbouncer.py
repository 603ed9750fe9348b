"""The store, the audit chain and control, behind PgBouncer in transaction mode."""

import psycopg
import pytest

from agent_otel import audit
from agent_otel.store import open_store

from support.agents import SYNC, registered, signal, start
from support.postgres import PASSWORD, bouncer
from support.stores import calls_in

TWENTY_BATCHES = """
    import agent_otel as ao
    for _ in range(20):
        ao.tool("t")(int)()
        assert ao.configure().flush(10)
"""


@pytest.fixture(scope="module")
def pooler(postgres):
    with bouncer(postgres) as running:
        yield running


@pytest.fixture
def location(pooler):
    return pooler.new_database()


def on_each_server_connection(location, statement):
    """Two open transactions hold both connections of the pool."""
    with psycopg.connect(location) as one, psycopg.connect(location) as other:
        return one.execute(statement).fetchall() + other.execute(statement).fetchall()


def test_every_row_and_record_arrives_and_nothing_stays_on_a_server_connection(in_process, location):
    for _ in range(2):  # the first migrates both formats at once
        assert in_process.run(TWENTY_BATCHES, OTEL_AGENT_STORE=location, OTEL_AGENT_AUDIT=location).stderr == ""
    with open_store(location, read_only=True) as store:
        assert [len(store.list_sessions()) for _ in range(10)] == [40] * 10
    assert audit.purge(location, all=True) == 40
    found = audit.verify(location)
    assert (found.is_valid, found.records, found.gaps, calls_in(location)) == (True, 41, 0, 40)
    assert on_each_server_connection(location, "SELECT name FROM pg_prepared_statements") == []
    assert on_each_server_connection(location, "SELECT 1 FROM pg_locks WHERE locktype = 'advisory'") == []
    assert on_each_server_connection(location, "SHOW transaction_read_only") == [("off",), ("off",)]


def test_control_polls_and_leaves_no_server_connection_listening(programs, location):
    with start(programs, SYNC, location) as process:
        registered(programs, location)
        assert signal(programs, location, "direct", "one", "hello") == ["taken"]
        assert on_each_server_connection(location, "SELECT pg_listening_channels()") == []
        assert signal(programs, location, "kill", "one") == signal(programs, location, "kill", "two") == ["taken"]
        output, errors = process.communicate(timeout=30)
    assert (output.splitlines()[0], output.count("killed"), errors) == ("one hello", 2, "")


def test_a_start_up_parameter_that_it_refuses_is_named_and_the_loss_is_told(in_process, location):
    refused = f"{location}?options=-cgeqo%3Doff"
    source = "import agent_otel as ao\nao.tool('t')(int)()\nprint(ao.configure().flush(0.5))"
    result = in_process.run(source, OTEL_AGENT_STORE=refused, OTEL_AGENT_AUDIT=refused, OTEL_AGENT_SHUTDOWN_TIMEOUT=0.3)
    last_line = result.stderr.splitlines()[-1]
    assert result.stdout == "False\n"
    assert "lost at shutdown" in last_line
    assert last_line.count("unsupported startup parameter") == 2
    assert PASSWORD not in result.stderr
