"""What goes into the audit chain."""

import hashlib
import os
import stat

import pytest

from agent_otel import audit

QUIET = {"OTEL_AGENT_STORE": "none"}
MODES = """
    import agent_otel as ao

    @ao.tool
    def pay(card_holder, password):
        ao.decision("retry?", chosen="no", reasoning="Ada asked")
        raise ValueError("Ada has no funds")

    def work():
        try:
            pay("Ada", "hunter2")
        except ValueError:
            return "sorry"

    for mode in (None, "off", "standard", "full"):
        with ao.session(None, correlation_id=str(mode)):
            ao.agent("a", audit=mode)(work)()
"""


def digest(text):
    return f"sha256:{hashlib.sha256(text.encode()).hexdigest()}"


@pytest.mark.parametrize("default", ["off", "standard", "full"])
def test_modes(in_process, location, default):
    in_process.run(MODES, OTEL_AGENT_AUDIT=location, OTEL_AGENT_AUDIT_MODE=default, OTEL_TRACES_SAMPLER="always_off")
    for name, mode in (("None", default), ("off", "off"), ("standard", "standard"), ("full", "full")):
        runs = audit.show(name, location)
        assert (len(runs), "Ada" in str(runs), "hunter2" in str(runs)) == (mode != "off", mode == "full", False)
        for agent, tool, decision in (run.entries for run in runs):
            assert (agent["output_hash"], decision["name"]) == (digest("sorry"), "retry?")
            assert (tool["status"], tool["error_type"], tool["parent_id"]) == ("error", "ValueError", agent["id"])
            assert tool["input_hash"] == digest('{"card_holder":"Ada","password":"[REDACTED]"}')
            assert tool.get("input") == ({"card_holder": "Ada", "password": "[REDACTED]"} if mode == "full" else None)


def test_a_mode_holds_beneath_the_agent_that_sets_it_and_a_lone_refusal_is_recorded(in_process, tmp_path):
    source = """
        import agent_otel as ao
        with ao.workflow("flow"):
            for mode in ("off", "full"):
                with ao.agent(mode, audit=mode), ao.tool(f"in {mode}") as call:
                    call.set_input("text")
        ao.refuse("rate_limit")
    """
    in_process.run(source, OTEL_AGENT_AUDIT="chain", OTEL_AGENT_CORRELATION_ID="c")
    runs = [[(it["name"], it.get("input")) for it in run.entries] for run in audit.show("c", tmp_path / "chain")]
    assert runs == [[("flow", None), ("full", None), ("in full", "text")], [("rate_limit", None)]]
    assert stat.S_IMODE((tmp_path / "chain").stat().st_mode) == 0o600


def test_a_span_that_is_named_only_as_it_ends_carries_its_records_id(in_process, receiver, tmp_path):
    source = """
        from opentelemetry import trace
        span = trace.get_tracer("library").start_span("run")
        span.set_attributes({"gen_ai.operation.name": "invoke_agent", "gen_ai.agent.name": "late"})
        span.end()
    """
    in_process.run(source, OTEL_AGENT_AUDIT="chain", **receiver.variables)
    (span,) = receiver.spans
    assert [run.id for run in audit.show(span.trace_id, tmp_path / "chain")] == [span.attributes["agent_otel.audit.id"]]
    assert receiver.total("agent.otel.audit.writes.total", outcome="ok") == 1
    assert len(receiver.points("agent.otel.audit.head.age.seconds")) == 1


def test_a_big_run_comes_in_parts_that_replay_as_one(in_process, tmp_path):
    source = """
        import agent_otel as ao
        with ao.agent("big"):
            for index in range(1500):
                ao.tool(f"t{index % 50}")(lambda: None)()
    """
    in_process.run(source, OTEL_AGENT_AUDIT="chain", OTEL_AGENT_CORRELATION_ID="c", **QUIET)
    (run,) = audit.show("c", tmp_path / "chain")
    assert [entry["name"] for entry in run.entries] == ["big", *(f"t{index % 50}" for index in range(1500))]
    assert ({entry["status"] for entry in run.entries}, len(run.sequences) > 2) == ({"ok"}, True)


def test_an_inner_correlation_id_finds_the_whole_run_and_a_stand_in_is_marked(in_process, tmp_path):
    source = """
        import agent_otel as ao
        with ao.agent("outer"):
            ao.configure().flush()
            ao.tool("whole")(lambda value: None)("text")
            with ao.session("s", correlation_id="inner"):
                ao.tool("partial")(lambda value: None)(b"bytes")
    """
    in_process.run(source, OTEL_AGENT_AUDIT="chain", **QUIET)
    (run,) = audit.show("inner", tmp_path / "chain")
    found = [(entry["name"], "input_is_partial" in entry) for entry in run.entries]
    assert (found, run.sequences) == ([("outer", False), ("whole", False), ("partial", True)], (1, 2))


@pytest.mark.parametrize("content", [None, "not a key", "public"])
def test_a_bad_key_is_named_before_anything_starts(in_process, tmp_path, content):
    if content == "public":
        os.rename(audit.keygen(tmp_path / "other"), tmp_path / "key")
    elif content:
        (tmp_path / "key").write_text(content)
    source = "import agent_otel; agent_otel.configure(audit='chain', audit_key='key')"
    assert "OTEL_AGENT_AUDIT_KEY is not valid" in in_process.run(source, instrument=False, check=False).stderr
    assert in_process.cli("status", check=False, OTEL_AGENT_AUDIT="chain", OTEL_AGENT_AUDIT_KEY="key").returncode == 1
    launched = in_process.run("pass", OTEL_AGENT_AUDIT="chain", OTEL_AGENT_AUDIT_KEY="key")
    assert "audit records are not signed" in launched.stderr.splitlines()[1]
