"""Team budgets that processes share through PostgreSQL."""

from in_process.control.test_team_budgets import *
from processes.control.test_shared_budgets import *
from processes.control.test_shared_budgets import CONSOLE, SPENDING, TEN_CALLS, total
from support.console import ask, finish
from support.processes import wait_for


def test_while_the_server_is_down_a_process_goes_by_what_it_knows_and_then_catches_up(programs, postgres):
    location = postgres.new_database()
    programs.run(SPENDING + "calls(4)", OTEL_AGENT_STORE=location, **TEN_CALLS)
    with programs.start(CONSOLE, OTEL_AGENT_STORE=location, **TEN_CALLS) as process:
        assert ask(process, "is_refused()") == "False"
        postgres.stop()
        try:
            assert ask(process, "calls(20)") == "6"
        finally:
            postgres.start()
        wait_for(lambda: total(location) == 1.5)
        assert ask(process, "is_refused()") == "1.5"
        finish(process)
