"""Scores, feedback and their comments: about the current run or another, ours or another library's."""

import json

import pytest

from agent_otel import audit

from support.receiver import as_dict

TRACE = "0af7651916cd43dd8448eb211c80319c"
COMMENT = "Ada says password=hunter2"
REDACTED = "Ada says password=[REDACTED]"
EVALUATING = """
    from opentelemetry import trace
    from opentelemetry.trace import NonRecordingSpan, SpanContext, set_span_in_context
    import agent_otel as ao
    from agent_otel._compat.providers import logs_api, logs_sdk

    EVENT = "gen_ai.evaluation.result"

    def result(name, **fields):
        names = {"value": "score.value", "label": "score.label", "why": "explanation"}
        return {"gen_ai.evaluation.name": name} | {f"gen_ai.evaluation.{names[key]}": fields[key] for key in fields}

    def log(attributes, span=None, event_name=EVENT):
        context = span and set_span_in_context(span)
        logs_api().get_logger("evals").emit(event_name=event_name, attributes=attributes, context=context)
"""


@pytest.fixture
def logged(in_process):
    """Runs a program, and gives its log lines for scores and feedback."""

    def run(source, **variables):
        stderr = in_process.run(source, OTEL_AGENT_LOG_LEVEL="info", OTEL_AGENT_STORE="none", **variables).stderr
        run.warnings = [line for line in stderr.splitlines() if not line.startswith("{")]
        lines = [json.loads(line) for line in stderr.splitlines() if line.startswith("{")]
        return [line for line in lines if line["event"] in ("score", "feedback")]

    return run


@pytest.fixture
def with_logs(receiver):
    return receiver.variables | {"OTEL_LOGS_EXPORTER": "otlp"}


@pytest.mark.parametrize("given", [TRACE, TRACE.upper(), int(TRACE, 16)])
def test_a_score_about_another_run_stays_out_of_the_current_one(logged, receiver, location, given):
    source = f"""
        import agent_otel as ao
        with ao.session("judging", team="acme", correlation_id="job"), ao.agent("judge"):
            ao.score("fit", 4, (1, 5), trace_id={given!r}, comment={COMMENT!r})
    """
    (line,) = logged(source, OTEL_AGENT_AUDIT=location, **receiver.variables)
    assert {key: line[key] for key in line.keys() - {"ts", "level", "audit_head"}} == {
        "event": "score",
        "scorer": "fit",
        "value": 4,
        "range": [1, 5],
        "comment": REDACTED,
        "trace_id": TRACE,
        "correlation_id": TRACE,
        "tenant": "acme",
    }
    assert [list(span.raw.events) for span in receiver.spans] == [[]]
    (point,) = receiver.points("mastra.score.value")
    assert (as_dict(point.attributes), list(point.exemplars)) == ({"scorer": "fit", "tenant": "acme"}, [])
    (late,) = audit.show(TRACE, location)
    assert (late.session_id, [(it["type"], it["value"]) for it in late.entries]) == (None, [("score", 4)])
    assert [it["type"] for run in audit.show("job", location) for it in run.entries] == ["agent"]


def test_the_current_traces_id_changes_nothing(logged, receiver):
    source = """
        import agent_otel as ao
        with ao.session("chat"), ao.agent("support"):
            ao.feedback("thumbs", 1, trace_id=ao.current_run().trace_id)
    """
    (line,) = logged(source, **receiver.variables)
    (span,) = receiver.spans
    assert (line["span_id"], line["session_id"], line["agent"]) == (span.span_id, "chat", "support")
    assert [event.name for event in span.raw.events] == ["agent_otel.feedback"]


def test_a_bad_id_is_counted_and_scores_no_run(logged, receiver):
    source = f"""
        import agent_otel as ao
        with ao.agent("support"):
            for bad in ("abc", "", "0" * 32, "{TRACE}\\n", "0x{TRACE[2:]}", 0, -1, 2**128, True, 1.5, object()):
                ao.score("fit", 1, trace_id=bad)
    """
    assert logged(source, **receiver.variables) == []
    (warning,) = logged.warnings
    assert "trace_id= must be 32 hex digits" in warning
    assert "a text of 3 characters" in warning
    assert receiver.total("agent.otel.dropped.total", reason="bad_value") == 11
    assert (receiver.points("mastra.scores.total"), list(receiver.spans[0].raw.events)) == ([], [])


@pytest.mark.parametrize("export_content", ["", "false", "true"])
def test_comments_are_exported_only_on_request(logged, receiver, with_logs, export_content):
    source = f"""
        import agent_otel as ao
        with ao.agent("support"):
            ao.score("fit", 1, comment={COMMENT!r})
            ao.feedback("thumbs", 1, comment={COMMENT!r})
        ao.feedback("thumbs", 1, trace_id="{TRACE}", comment={COMMENT!r})
    """
    lines = logged(source, OTEL_AGENT_EXPORT_CONTENT=export_content, **with_logs)
    assert [line["comment"] for line in lines] == [REDACTED] * 3
    exported = REDACTED if export_content == "true" else None
    events = [as_dict(event.attributes) for event in receiver.spans[0].raw.events]
    assert [event.get("gen_ai.evaluation.explanation") for event in events] == [exported] * 3
    (late,) = [record for record in receiver.logs if record.trace_id.hex() == TRACE]
    assert json.loads(late.body.string_value).get("comment") == exported
    sent = b"".join(request.body for request in receiver.requests)
    assert (b"Ada" in sent, b"hunter2" in sent) == (exported is not None, False)


def test_a_long_comment_is_cut_between_words(logged):
    source = """
        import agent_otel as ao
        ao.score("fit", 1, comment="word " * 816 + "ghp_" + "a1B2" * 9 + " more" * 10_000)
    """
    (line,) = logged(source, OTEL_AGENT_LOG_MAX_STR_LEN=100_000)
    assert line["comment"] == "word " * 816 + "…[cut]"


@pytest.mark.parametrize("mode", ["off", "standard", "full"])
def test_the_chain_keeps_numbers_always_and_words_by_its_mode(logged, location, mode):
    source = f"""
        import agent_otel as ao
        with ao.agent("support", audit="standard"):
            ao.score("inside", 0.5)
        ao.feedback("note", "Ada is unhappy", source="reviewer", comment={COMMENT!r})
    """
    logged(source, OTEL_AGENT_AUDIT=location, OTEL_AGENT_AUDIT_MODE=mode, OTEL_AGENT_CORRELATION_ID="c")
    run, *outside = audit.show("c", location)
    agent, score = run.entries
    assert (score["name"], score["value"], score["range"], score["parent_id"]) == ("inside", 0.5, [0, 1], agent["id"])
    assert (audit.verify(location).is_valid, len(outside), "Ada" in str(outside)) == (
        True,
        mode != "off",
        mode == "full",
    )
    for (entry,) in (it.entries for it in outside):
        assert (entry["type"], entry["source"], entry.get("comment", REDACTED)) == ("feedback", "reviewer", REDACTED)
        assert {"value_hash", "comment_hash"} <= entry.keys()


def test_span_events_bring_labels_and_explanations_and_belong_to_their_spans_session(logged):
    source = f"""{EVALUATING}
    with ao.session("chat", team="acme"):
        span = trace.get_tracer("evals").start_span("answer")
    span.add_event(EVENT, result("fit", value=0.5, label="weak", why={COMMENT!r}))
    span.add_event(EVENT, result("safe", label="pass"))
    span.add_event(EVENT, result("broken", why="the judge timed out") | {{"error.type": "TimeoutError"}})
    with ao.session("another", team="globex"):
        span.end()
    """
    fields = ("scorer", "value", "label", "comment", "session_id", "tenant")
    assert [tuple(map(line.get, fields)) for line in logged(source)] == [
        ("fit", 0.5, "weak", REDACTED, "chat", "acme"),
        ("safe", None, "pass", None, "chat", "acme"),
    ]


@pytest.mark.parametrize("has_provider", [True, False])
def test_log_records_go_to_the_span_that_they_name(logged, with_logs, has_provider):
    source = f"""{EVALUATING}
    with ao.session("chat"), ao.agent("support") as agent:
        log(result("open", value=1))
    with ao.session("judging"), ao.agent("judge"):
        log(result("ended", value=1), agent.span)
        log(result("remote", value=1), NonRecordingSpan(SpanContext(0x{TRACE}, 7, True)))
        log(result("by attribute", value=1) | {{"event.name": EVENT}}, event_name=None)
        log(result("another event", value=1), event_name="other")
    log(result("outside", value=1))
    """
    lines = logged(source, **with_logs if has_provider else {})
    assert [(line["scorer"], line.get("agent"), line.get("session_id")) for line in lines] == [
        ("open", "support", "chat"),
        ("ended", "support", "chat"),
        ("remote", None, None),
        ("by attribute", "judge", "judging"),
        ("outside", None, None),
    ]
    assert (lines[1]["trace_id"], lines[2]["trace_id"]) == (lines[0]["trace_id"], TRACE)


def test_a_result_in_both_forms_counts_once(logged, receiver, with_logs):
    source = f"""{EVALUATING}
    with ao.agent("support") as agent:
        for _ in range(2):
            agent.span.add_event(EVENT, result("twice", value=1))
            log(result("twice", value=1))
        agent.span.add_event(EVENT, result("logged later", value=1))
        ao.score("ours", 1)
    log(result("logged later", value=1), agent.span)
    """
    assert [line["scorer"] for line in logged(source, **with_logs)] == ["twice", "twice", "ours", "logged later"]
    assert receiver.total("mastra.scores.total") == 4


def test_the_applications_own_logger_provider_is_heard_until_shutdown(logged):
    source = f"""{EVALUATING}
    logs_api().set_logger_provider(logs_sdk().LoggerProvider(shutdown_on_exit=False))
    telemetry = ao.configure()
    log(result("heard", label="pass"))
    assert logs_api().get_logger("evals").enabled(event_name=EVENT)
    telemetry.shutdown()
    assert not logs_api().get_logger("evals").enabled(event_name=EVENT)
    """
    assert [line["scorer"] for line in logged(source, instrument=False)] == ["heard"]
