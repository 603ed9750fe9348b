"""Control of running agents through PostgreSQL."""

import json

import psycopg

from processes.control.test_monitor import *
from processes.control.test_signals import *
from support.agents import SYNC, registered, signal, start
from support.postgres import sql
from support.processes import wait_for


def test_postgresql_streams_events_and_signals_survive_lost_connections(programs, postgres):
    location = postgres.new_database()
    with start(programs, SYNC, location) as process, psycopg.connect(location, autocommit=True) as listener:
        listener.execute("LISTEN agent_otel_events")
        heard = (json.loads(it.payload) for it in listener.notifies(timeout=30))
        assert next(it for it in heard if it["type"] == "tool_call" and it["status"])["status"] == "ok"
        heard.close()
        listening = "SELECT pid FROM pg_stat_activity WHERE query = 'LISTEN agent_otel_signals'"
        before = wait_for(lambda: sql(location, listening))
        registered(programs, location)
        postgres.stop(), postgres.start()
        assert signal(programs, location, "direct", "one", "still there?") == ["taken"]
        assert process.stdout.readline() == "one still there?\n"
        assert wait_for(lambda: sql(location, listening)) != before
