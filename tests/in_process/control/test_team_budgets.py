"""A team's budget for the day, in one process at a time. `processes/` has several at once."""

import json
import textwrap
import time

import pytest

from agent_otel import audit
from agent_otel._db.database import UnavailableError
from agent_otel._store.spend import SpendLedger
from agent_otel.store import open_store

from support.postgres import sql

DIMES = """
import contextlib
import agent_otel as ao

def calls(team, most=10):
    "How many calls of a dime one run gets to make."
    made = 0
    with contextlib.suppress(ao.LimitExceeded), ao.session(None, team=team), ao.agent("spender"):
        for _ in range(most):
            with ao.model("dime") as call:
                call.usage(100_000, 0)
            made += 1
    return made
"""


@pytest.fixture
def spend(in_process, location):
    (prices := in_process.folder / "prices.yaml").write_text("models: {dime: {input: 1, output: 1}}")

    def run(source, budgets="", **variables):
        variables |= {"OTEL_AGENT_TEAM_BUDGETS": budgets, "OTEL_AGENT_PRICES": prices, "OTEL_AGENT_STORE": location}
        return in_process.run(DIMES + textwrap.dedent(source), **variables).stdout.strip()

    return run


def test_each_team_has_its_own_budget_and_work_with_no_team_is_one_more(spend):
    source = "print([calls(team) for team in ('acme', 'b', 'c', None, 'acme', 'b', None)])"
    assert spend(source, "acme=0.5,*=0.2") == "[5, 2, 2, 2, 0, 0, 0]"


def test_with_no_star_other_teams_are_free_and_the_default_team_counts(spend):
    assert spend("print(calls('b'), calls(None))", "acme=0.3", OTEL_AGENT_TEAM_ID="acme") == "10 3"


def test_spend_is_kept_across_restarts_even_that_from_before_there_was_a_budget(spend):
    assert spend("print(calls('acme', 3))") == "3"
    assert [spend("print(calls('acme', 4))", "acme=1") for _ in range(3)] == ["4", "3", "0"]


def test_a_new_day_has_a_new_budget(spend):
    assert spend("print(calls('acme'))", "acme=0.2") == "2"
    source = """
        import time
        from unittest import mock
        real, today = time.time_ns, calls('acme')
        def later():
            return real() + 86_400 * 10**9
        with mock.patch("time.time_ns", later), mock.patch("opentelemetry.sdk.trace.time_ns", later):
            print(today, calls('acme'), calls('acme'))
    """
    assert spend(source, "acme=0.2") == "0 2 0"


def test_the_rows_of_past_weeks_are_deleted(spend, location):
    spend("calls('acme', 1)")
    sql(location, "UPDATE agent_otel_spend SET day = day - 8")
    assert spend("print(calls('acme'))", "acme=0.2") == "2"
    assert sql(location, "SELECT DISTINCT day FROM agent_otel_spend") == [(time.time() // 86_400,)]


def test_a_write_whose_answer_is_lost_counts_once(spend, monkeypatch):
    mark_written, losses = SpendLedger.mark_written, [UnavailableError("the connection was lost")]

    def lose_the_first(ledger, written):
        if losses and written.totals:
            raise losses.pop()
        mark_written(ledger, written)

    monkeypatch.setattr(SpendLedger, "mark_written", lose_the_first)
    spend("calls('acme', 3)")
    assert (losses, spend("print(calls('acme'))", "acme=1")) == ([], "7")


def test_a_call_that_waits_for_a_twin_counts_at_once_for_its_own_run(spend):
    source = """
        from opentelemetry import trace
        from support.harness import genai
        from support.layered_calls import LANGCHAIN
        made = 0
        with contextlib.suppress(ao.LimitExceeded), trace.get_tracer(LANGCHAIN).start_as_current_span("node"):
            for _ in range(10):
                trace.get_tracer("client").start_span("chat", attributes=genai("model", "dime", input=100_000)).end()
                made += 1
        print(made)
    """
    assert spend(source, "*=0.3") == "3"


def test_a_budget_turns_the_store_on_beside_an_exporter(in_process, receiver):
    source = DIMES + "calls('acme', 1)"
    in_process.run(source, OTEL_AGENT_TEAM_BUDGETS="*=1", **receiver.variables)
    assert "agent spender" in in_process.cli("show").stdout


@pytest.mark.parametrize(("action", "made", "status"), [("stop", "2", "refused"), ("warn", "10", "ok")])
@pytest.mark.parametrize(
    ("limit", "allowed", "given"),
    [("team_budget_usd", 0.2, {"budgets": "acme=0.2"}), ("model_calls", 2, {"OTEL_AGENT_LIMITS": "model_calls=2"})],
)
def test_a_limit_reaches_the_log_the_chain_and_the_store(
    spend, in_process, location, action, made, status, limit, allowed, given
):
    chain = str(in_process.folder / "chain")
    variables = {"OTEL_AGENT_AUDIT": chain, "OTEL_AGENT_CORRELATION_ID": "c", "OTEL_AGENT_LOG_LEVEL": "INFO"}
    source = """
        import logging, sys
        logger, handler = logging.getLogger("agent_otel.events"), logging.StreamHandler(sys.stdout)
        logger.addHandler(handler)
        made = calls('acme')
        ao.configure().flush()
        logger.removeHandler(handler)
        print(made)
    """
    *lines, printed = spend(source, OTEL_AGENT_LIMIT_ACTION=action, **variables, **given).splitlines()
    assert printed == made
    figures = {"action": action, "allowed": allowed, "used": allowed}

    (line,) = [it for it in map(json.loads, lines) if it["event"] == "limit.exceeded"]
    assert (
        line.items() >= {"level": "WARNING", "reason": limit, "agent": "spender", "tenant": "acme", **figures}.items()
    )
    last = json.loads(lines[-1])
    assert (last["status"], last.get("reason")) == (status, limit if action == "stop" else None)

    in_process.cli("audit", "verify", chain)
    (run,) = audit.show("c", chain)
    (entry,) = [it for it in run.entries if it["type"] == "limit"]
    assert entry.items() >= {"name": limit, "parent_id": run.entries[0]["id"], **figures}.items()

    with open_store(location) as store:
        (event,) = store.events(type="limit")
        assert (event.name, event.agent, event.fields) == (limit, "spender", figures)
        assert store.list_sessions()[0].status == status
    shown = in_process.cli("show", "--store", location).stdout
    assert f"  limit: {limit}={allowed}, {allowed} used ({action})" in shown
    assert (f"refused: {limit}" in shown) == (action == "stop")
    *_, cause, explained = in_process.cli("explain", event.id, "--store", location).stdout.splitlines()
    assert ("spender" in cause, f"action: {action}" in explained) == (True, True)


def test_status_shows_the_limits_in_force(in_process):
    given = {"LIMITS": "cost_usd=2.5,tokens=1000000", "ALWAYS_ABOVE": "seconds=60", "TEAM_BUDGETS": "acme=50,*=0.5"}
    given = {f"OTEL_AGENT_{name}": value for name, value in given.items()}
    report = json.loads(in_process.cli("status", "--format", "json", **given).stdout)
    assert {it["name"]: it["value"] for it in report["settings"]}.items() >= given.items()


BAD = [
    ({"OTEL_AGENT_LIMITS": "model_call=3"}, "did you mean model_calls"),
    ({"OTEL_AGENT_LIMITS": "cost_usd=-1"}, "0 or more, for cost_usd"),
    ({"OTEL_AGENT_TEAM_BUDGETS": "acme=lots"}, "0 or more, for 'acme'"),
    ({"OTEL_AGENT_TEAM_BUDGETS": "acme=5", "OTEL_AGENT_STORE": "none"}, "it needs a store"),
]


@pytest.mark.parametrize(("variables", "cause"), BAD)
def test_a_bad_limit_is_named_by_status_by_configure_and_by_the_launcher(in_process, caplog, variables, cause):
    name = next(iter(variables))
    status = in_process.cli("status", check=False, **variables)
    configured = in_process.run("import agent_otel; agent_otel.configure()", False, check=False, **variables)
    assert (status.returncode, configured.returncode) == (1, 1)
    launched = in_process.run("print('runs')", **variables)
    assert launched.stdout == "runs\n"
    errors = [record.getMessage() for record in caplog.records if record.levelname == "ERROR"]
    for lines in (status.stdout.splitlines(), configured.stderr.splitlines()[-1:], errors):
        assert [line for line in lines if name in line and cause in line]
