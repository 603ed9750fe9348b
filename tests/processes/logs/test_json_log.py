"""The JSON log, and the ids that join it to traces and the audit chain."""

import json
from datetime import UTC, datetime

import pytest

from agent_otel import audit

from support.processes import ROOT

CALLER = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01"
WORK = """
    import agent_otel as ao

    with ao.session("s", team="acme"), ao.workflow("flow"), ao.step("plan"), ao.agent("helper"):
        ao.event("cache.miss", key="k", password="hunter2", level="mine")
        ao.decision("route", chosen="a", alternatives=["b"])
        try:
            with ao.tool("search"):
                raise TimeoutError("no answer\\n\\x1b[2J for password=hunter2")
        except TimeoutError:
            ao.refuse("gave_up")
"""


def logged(programs, source, level="info", **variables):
    result = programs.run(source, OTEL_AGENT_LOG_LEVEL=level, OTEL_AGENT_STORE="none", **variables)
    assert "hunter2" not in result.stderr
    return [json.loads(line) for line in result.stderr.splitlines()]


def test_each_event_is_one_line(programs):
    lines = logged(programs, WORK, TZ="Asia/Tokyo")
    assert [(line["event"], line["level"], line.get("status")) for line in lines] == [
        ("workflow.execute.start", "INFO", None),
        ("step.execute.start", "INFO", None),
        ("agent.execute.start", "INFO", None),
        ("cache.miss", "INFO", None),
        ("decision", "INFO", None),
        ("tool.execute.start", "INFO", None),
        ("tool.execute.failed", "ERROR", "error"),
        ("refuse", "WARNING", None),
        ("agent.execute.completed", "WARNING", "refused"),
        ("step.execute.completed", "INFO", "ok"),
        ("workflow.execute.completed", "INFO", "ok"),
    ]
    failed = lines[6]
    names = {"workflow": "flow", "step": "plan", "agent": "helper", "tool": "search", "name": "search"}
    assert (names | {"ancestors": ["flow", "plan", "helper"], "error_type": "TimeoutError"}).items() <= failed.items()
    assert "no answer\n\x1b[2J" in failed["error_message"]
    assert failed["traceparent"] == f"00-{failed['trace_id']}-{failed['span_id']}-01"
    assert failed["duration_ms"] > 0
    assert abs((datetime.now(UTC) - datetime.fromisoformat(failed["ts"])).total_seconds()) < 600
    assert {(line["correlation_id"], line["tenant"]) for line in lines} == {(failed["trace_id"], "acme")}
    assert lines[3]["fields"] == {"key": "k", "password": "[REDACTED]", "level": "mine"}


def test_values_are_cut_to_the_limits_and_ids_are_not(programs):
    source = """
        import agent_otel as ao
        with ao.agent("a"):
            ao.event("100%s", text="x" * 99, items=list(range(9)), odd=[float("nan"), b"ab"], lone="\\ud800")
    """
    line = logged(programs, source, OTEL_AGENT_LOG_MAX_STR_LEN=16, OTEL_AGENT_LOG_MAX_ITEMS=4)[1]
    assert (line["event"], len(line["traceparent"])) == ("100%s", 55)
    cut = {"text": "x" * 10 + "…[cut]", "items": [0, 1, 2, 3, "…[cut]"], "odd": ["nan", "<2 bytes>"], "lone": "\ufffd"}
    assert line["fields"] == cut


def test_the_level_changes_while_the_program_runs(programs):
    source = """
        import logging, logging.config, agent_otel as ao
        logging.basicConfig(level="DEBUG")
        logging.config.dictConfig({"version": 1})
        ao.event("before")
        logging.getLogger("agent_otel.events").setLevel("INFO")
        ao.event("between")
        logging.getLogger("agent_otel.events").setLevel("ERROR")
        ao.event("after")
    """
    assert [line["event"] for line in logged(programs, source, "warn")] == ["between"]


def test_a_slow_handler_of_the_applications_gets_the_lines_and_holds_nothing_up(programs):
    source = """
        import json, logging, threading, agent_otel as ao
        may_write = threading.Event()

        class Slow(logging.Handler):
            def emit(self, record):
                may_write.wait()
                print(json.loads(self.format(record))["event"])

        logging.getLogger("agent_otel.events").addHandler(Slow())
        with ao.tool("t"):
            pass
        print("done")
        may_write.set()
    """
    result = programs.run(source, OTEL_AGENT_LOG_LEVEL="info", OTEL_AGENT_STORE="none")
    assert (result.stdout.split(), result.stderr) == (["done", "tool.execute.start", "tool.execute.completed"], "")


def test_unset_it_touches_no_handler(programs):
    source = """
        import logging, sys, agent_otel as ao
        with ao.agent("a"):
            ao.event("e")
        assert not logging.root.handlers and "agent_otel.events" not in logging.root.manager.loggerDict
        assert "agent_otel._logs.observer" not in sys.modules
    """
    assert programs.run(source, OTEL_AGENT_STORE="none").stderr == ""


@pytest.mark.parametrize("instrument", [True, False])
def test_the_formatter_gives_the_applications_lines_the_same_ids(programs, instrument):
    source = """
        import logging, agent_otel as ao
        handler = logging.StreamHandler()
        handler.setFormatter(ao.JsonFormatter())
        logging.basicConfig(handlers=[handler])
        with ao.session("s", team="acme", correlation_id="req-7"), ao.tool("t"):
            try:
                raise ZeroDivisionError('{\\n"password":\\n"%s"}' % "2retnuh"[::-1])
            except ZeroDivisionError:
                logging.getLogger("shop").exception("paid %s", "password=hunter2", extra={"order": 7})
    """
    lines = logged(programs, source, instrument=instrument)
    (own,) = (line for line in lines if line["event"] == "log")
    assert (own["logger"], own["fields"], own["error_type"]) == ("shop", {"order": 7}, "ZeroDivisionError")
    assert (own["message"], len(lines)) == ("paid password=[REDACTED]", 3 if instrument else 1)
    shared = ("trace_id", "span_id", "traceparent", "correlation_id", "tenant")
    assert len({tuple(map(line.get, shared)) for line in lines}) == 1
    assert own.get("correlation_id") == ("req-7" if instrument else None)


def test_traceparent_and_the_setting_reach_every_line_and_the_trace(programs, receiver):
    source = """
        import threading, agent_otel as ao
        work = ao.agent("a")(lambda: None)
        work()
        threading.Thread(target=work).start()
    """
    lines = logged(programs, source, TRACEPARENT=CALLER, OTEL_AGENT_CORRELATION_ID="job-1", **receiver.variables)
    _, trace_id, parent_id, _ = CALLER.split("-")
    assert [(line["trace_id"], line["correlation_id"]) for line in lines] == [(trace_id, "job-1")] * 4
    found = [(span.trace_id, span.parent_id, span.attributes["correlation_id"]) for span in receiver.spans]
    assert found == [(trace_id, parent_id, "job-1")] * 2
    assert receiver.logs == []


def test_a_task_that_outlives_its_parent_keeps_its_ancestors(programs):
    source = """
        import contextvars, agent_otel as ao
        with ao.workflow("flow"), ao.step("spawn"):
            later = contextvars.copy_context()
        later.run(ao.tool("late")(int))
    """
    line = logged(programs, source)[-1]
    assert (line["tool"], line["step"], line["ancestors"]) == ("late", "spawn", ["flow", "spawn"])


def test_a_bad_traceparent_is_named(programs):
    assert "TRACEPARENT is ignored" in programs.run("pass", TRACEPARENT="00-nonsense").stderr


def test_a_refused_request_from_its_counter_to_its_line_its_trace_and_its_record(programs, any_receiver):
    receiver, chain = any_receiver, programs.folder / "audit.jsonl"
    variables = {"OTEL_TRACES_SAMPLER": "parentbased_traceidratio", "OTEL_TRACES_SAMPLER_ARG": 0}
    variables |= {"OTEL_LOGS_EXPORTER": "otlp", "OTEL_AGENT_AUDIT": chain, **receiver.variables}
    lines = logged(programs, ROOT / "examples" / "support_agent.py", **variables)

    (point,) = receiver.points("mastra.refusals.total")
    labels = {pair.key: pair.value.string_value for pair in point.attributes}
    assert [json.loads(record.body.string_value) for record in receiver.logs] == lines
    ((record, line),) = (
        (record, line)
        for record, line in zip(receiver.logs, lines, strict=True)
        if (line["event"], line.get("reason"), line["tenant"]) == ("refuse", labels["reason"], labels["tenant"])
    )
    assert (record.trace_id.hex(), record.span_id.hex()) == (line["trace_id"], line["span_id"])

    assert {span.trace_id for span in receiver.spans if "check_policy" in span.name} >= {line["trace_id"]}
    (root,) = (span for span in receiver.spans if span.trace_id == line["trace_id"] and not span.parent_id)
    (run,) = audit.show(line["correlation_id"], chain)
    assert root.attributes["agent_otel.audit.id"] == line["audit_id"] == run.id
    assert root.attributes["correlation_id"] == run.correlation_id == run.trace_id
    assert (run.entries[-1]["type"], run.entries[-1]["name"]) == ("refusal", labels["reason"])
    assert (len(receiver.spans) < len(lines) / 2, audit.verify(chain).records) == (True, 4)  # with feedback


def test_lines_carry_the_audit_head_once_there_is_one(programs):
    source = """
        import agent_otel as ao
        with ao.agent("a"):
            pass
        ao.configure().flush()
        ao.event("later")
    """
    chain = programs.folder / "audit.jsonl"
    assert logged(programs, source, OTEL_AGENT_AUDIT=chain)[-1]["audit_head"] == audit.head(chain)
