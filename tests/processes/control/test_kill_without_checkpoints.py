"""`ps` and `kill` for agents that only another library traces."""

import pytest

from agent_otel import audit
from agent_otel.store import open_store

from support.agents import ps, signal, start
from support.console import finish
from support.processes import wait_for

LOOPS = """
import contextlib, itertools, sys, threading, time
from opentelemetry import trace
import agent_otel as ao

@contextlib.contextmanager
def declared(kind, name, **more):
    operation, key = {
        "agent": ("invoke_agent", "gen_ai.agent.name"), "workflow": ("invoke_workflow", "gen_ai.workflow.name"),
        "tool": ("execute_tool", "gen_ai.tool.name"), "model": ("chat", "gen_ai.request.model"),
    }[kind]
    attributes = {"gen_ai.operation.name": operation, key: name, **more}
    with trace.get_tracer("framework").start_as_current_span(name, attributes=attributes):
        yield

@contextlib.contextmanager
def blank(kind, name, **more):
    with trace.get_tracer("openinference.instrumentation.langchain").start_as_current_span(name) as span:
        try:
            yield
        finally:
            kind = {"workflow": "CHAIN", "model": "LLM"}.get(kind, kind.upper())
            span.set_attributes({"openinference.span.kind": kind, **more})

def run(span, kind, team, arguments):
    try:
        with ao.session(f"chat-{team}", team=team), span(kind, f"{team}_{kind}"):
            try:
                for number in itertools.count():
                    with span("model", "m"):
                        time.sleep(0.01)
                    with span("tool", "look", **{"input.value": arguments(number)}):
                        time.sleep(0.01)
            finally:
                with trace.get_tracer("database").start_as_current_span("ROLLBACK"):
                    print(team, "rolled back", flush=True)
    except ao.Killed:
        print(team, "killed", flush=True)

def both(span, kind):
    threading.Thread(target=run, args=(span, kind, "stuck", lambda number: "always-the-same")).start()
    run(span, kind, "busy", str)
"""


@pytest.mark.parametrize("kind", ["agent", "workflow"])
@pytest.mark.parametrize("span", ["declared", "blank"])
def test_a_loop_stands_out_and_only_that_run_is_killed(programs, location, span, kind):
    stuck, busy = f"stuck_{kind}", f"busy_{kind}"
    variables = {"OTEL_AGENT_AUDIT": "chain", "OTEL_AGENT_CORRELATION_ID": "c", "OTEL_AGENT_CAPTURE": "none"}

    def listed(name, calls):
        return (agents := ps(programs, location)).get(name, {}).get("tool_calls", 0) > calls and agents

    with start(programs, f"{LOOPS}\nboth({span}, {kind!r})", location, **variables) as process:
        agents = wait_for(lambda: listed(busy, 5) and listed(stuck, 5))
        looping = agents[stuck]
        assert (looping["team"], looping["session_id"], len(agents)) == ("stuck", "chat-stuck", 2)
        assert (looping["repeats"], agents[busy]["repeats"]) == (looping["tool_calls"], 1)
        assert looping["model_calls"] - looping["tool_calls"] in (0, 1)

        assert signal(programs, location, "kill", stuck) == ["taken"]
        assert [process.stdout.readline() for _ in range(2)] == ["stuck rolled back\n", "stuck killed\n"]
        calls = ps(programs, location)[busy]["tool_calls"]
        wait_for(lambda: list(listed(busy, calls + 5) or ()) == [busy])
        assert signal(programs, location, "kill", agents[busy]["id"]) == ["taken"]
        finish(process)
    assert ps(programs, location) == {}
    with open_store(location) as store:
        detail = store.get_session_detail("chat-stuck")
    root = detail.operations[0]
    assert (root.id, root.kind, root.status, detail.session.status) == (looping["id"], kind, "cancelled", "cancelled")
    assert [(it.name, it.operation_id) for it in detail.events if it.type == "signal"] == [("kill", root.id)]
    assert "always-the-same" not in repr(detail)
    entries = [entry for run in audit.show("c", str(programs.folder / "chain")) for entry in run.entries]
    assert [entry["name"] for entry in entries if entry["type"] == "signal"] == ["kill", "kill"]


def test_a_blank_root_that_has_ended_is_not_listed_for_work_that_outlives_it(programs, location):
    source = """
with blank("workflow", "graph"):
    with blank("tool", "first"):
        late = trace.set_span_in_context(trace.get_current_span())
trace.get_tracer("framework").start_span("t", late, attributes={"gen_ai.operation.name": "execute_tool"}).end()
with ao.agent("last"):
    sys.stdin.read()
"""
    with start(programs, LOOPS + source, location) as process:
        assert list(wait_for(lambda: "last" in (agents := ps(programs, location)) and agents)) == ["last"]
        finish(process)


def test_a_kill_does_not_change_the_labels_of_later_runs(programs, location):
    source = """
with contextlib.suppress(ao.Killed), ao.agent("victim"):
    while True:
        ao.tool("wait")(time.sleep)(0.02)
with blank("workflow", "forecaster", metadata=(metadata := '{"lc_agent_name": "forecaster"}')):
    with blank("model", "m", metadata=metadata):
        pass
"""
    with start(programs, LOOPS + source, location, OTEL_AGENT_LOG_LEVEL="INFO") as process:
        wait_for(lambda: ps(programs, location))
        assert signal(programs, location, "kill", "victim") == ["taken"]
        (call,) = [line for line in finish(process) if "model.execute.completed" in line]
    assert ("forecaster" in call, '"workflow"' in call) == (True, False)
