"""Writing to a store in PostgreSQL."""

from in_process.store.test_writing import *
from processes.store.test_writers import *
from support.console import CONSOLE, ask, finish
from support.postgres import PASSWORD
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
