"""Several processes spend one team's budget. Each call is of a million tokens, at $0.15 in the bundled price list."""

import contextlib
import sqlite3
import textwrap

from support.console import ask, finish
from support.postgres import sql
from support.processes import wait_for

SPENDING = """
import contextlib, multiprocessing, sys, time
import agent_otel as ao

def calls(most, team="acme"):
    made = 0
    with contextlib.suppress(ao.LimitExceeded), ao.session(None, team=team), ao.agent("spender"):
        for _ in range(most):
            with ao.model("gpt-4o-mini", provider="openai") as call:
                call.usage(1_000_000, 0)
            made += 1
    return made

def is_refused():
    try:
        with ao.session(None, team="acme"), ao.agent("probe"):
            return False
    except ao.LimitExceeded as stop:
        return stop.used
"""
CONSOLE = SPENDING + "for line in sys.stdin: print(eval(line), flush=True)"
TEN_CALLS = {"OTEL_AGENT_TEAM_BUDGETS": "*=1.5"}


def total(location):
    return round(sql(location, "SELECT COALESCE(SUM(cost_usd), 0) FROM agent_otel_spend WHERE source = ''")[0][0], 9)


def test_a_first_run_is_stopped_and_the_others_and_a_restart_learn_of_it(programs, location):
    with (
        programs.start(CONSOLE, OTEL_AGENT_STORE=location, **TEN_CALLS) as one,
        programs.start(CONSOLE, OTEL_AGENT_STORE=location, **TEN_CALLS) as two,
    ):
        assert ask(two, "is_refused()") == "False"
        assert ask(one, "calls(20)") == "10"
        wait_for(lambda: ask(two, "is_refused()") == "1.5")
        assert ask(two, "calls(2, 'other')") == "2"
        assert ask(one, "is_refused()") == "1.5"  # by now it has read its own spend back, and counts it once
        finish(one), finish(two)
    restarted = programs.run(
        SPENDING + "print(is_refused(), calls(20, 'other'))", OTEL_AGENT_STORE=location, **TEN_CALLS
    )
    assert restarted.stdout == "1.5 8\n"


def test_programs_with_no_budget_count_even_if_they_never_load_the_prices(programs, location):
    short = SPENDING + "calls(4); ao.configure().shutdown(); print('genai_prices' in sys.modules)"
    assert programs.run(short, OTEL_AGENT_STORE=location).stdout == "False\n"
    with (
        programs.start(CONSOLE, OTEL_AGENT_STORE=location, **TEN_CALLS) as one,
        programs.start(CONSOLE, OTEL_AGENT_STORE=location, **TEN_CALLS) as two,
    ):
        assert (ask(one, "is_refused()"), ask(two, "calls(20)")) == ("False", "6")
        # This one passes a thousand calls, loads the prices midway, and must not add its first calls again.
        programs.run(SPENDING + "calls(1100)", OTEL_AGENT_STORE=location)
        wait_for(lambda: total(location) == 166.5)
        for process in (one, two):
            wait_for(lambda process=process: ask(process, "is_refused()") == "166.5")
            finish(process)
    assert total(location) == 166.5


def test_a_forked_child_knows_what_its_parent_has_spent_and_repeats_none_of_it(programs, location):
    source = """
        calls(4)
        child = multiprocessing.get_context("fork").Process(target=lambda: print(calls(20), flush=True))
        child.start(), child.join()
        while not is_refused():
            time.sleep(0.1)
        print(is_refused())
    """
    result = programs.run(SPENDING + textwrap.dedent(source), OTEL_AGENT_STORE=location, **TEN_CALLS)
    assert (result.stdout, total(location)) == ("6\n1.5\n", 1.5)


def test_while_the_file_is_locked_a_process_goes_by_what_it_knows_and_then_catches_up(programs, tmp_path):
    location = str(tmp_path / "store")
    variables = {"OTEL_AGENT_STORE": location, "OTEL_AGENT_STORE_WAL": "false", **TEN_CALLS}
    programs.run(SPENDING + "calls(4)", **variables)
    with contextlib.closing(sqlite3.connect(location, isolation_level=None)) as holder:
        holder.execute("BEGIN EXCLUSIVE")
        with programs.start(CONSOLE, **variables) as process:
            assert ask(process, "calls(20)") == "10"
            holder.execute("ROLLBACK")
            wait_for(lambda: ask(process, "is_refused()") == "2.1")
            said = [line for line in finish(process) if "team budgets" in line]
    assert (["what this process knows" in line for line in said], total(location)) == ([True, False], 2.1)
