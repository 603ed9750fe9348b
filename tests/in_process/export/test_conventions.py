"""What we add to exported spans. `volume/test_conventions.py` checks the sums on every recording."""

import copy

import pytest
from opentelemetry.sdk.trace import SpanProcessor

from support.harness import genai
from support.receiver import as_dict

PROGRAM = """
    import contextlib
    from opentelemetry import trace
    import agent_otel as ao

    span = trace.get_tracer("openinference.instrumentation.openai").start_as_current_span
    plain = trace.get_tracer("httpx").start_as_current_span
    with plain("request", attributes={"http.route": "/"}):
        with span("support", attributes={"openinference.span.kind": "AGENT", "user.id": "u1", "session.id": "chat"}):
            with span("ChatCompletion", attributes={"openinference.span.kind": "LLM", "llm.system": "OpenAI"}) as call:
                with plain("POST", attributes={"http.method": "POST"}):
                    pass
                call.set_attributes({"llm.model_name": "gpt-4o-mini", "llm.token_count.prompt": 1000})
                call.set_attributes({"llm.token_count.completion": 100, "gen_ai.agent.name": "its own"})
            with contextlib.suppress(KeyError), span("search", attributes={"openinference.span.kind": "TOOL"}):
                raise KeyError("no such order")
            ao.score("helpfulness", 0.5)
"""
COST = pytest.approx(0.00021)
CAUSED = {"gen_ai.conversation.id": "chat", "gen_ai.agent.name": "support", "user.id": "u1"}


def added_to(receiver):
    ours = ("gen_ai.", "user.", "error.", "agent_otel.")
    return {
        it.name: {key: it.attributes[key] for key in it.attributes if key.startswith(ours)} for it in receiver.spans
    }


def test_another_dialects_run_arrives_in_the_conventions(in_process, receiver):
    in_process.run(PROGRAM, **receiver.variables)
    totals = {"model_calls": 1, "tool_calls": 1, "input_tokens": 1000, "output_tokens": 100, "cost_usd": COST}
    assert added_to(receiver) == {
        "request": {},
        "support": CAUSED
        | {"gen_ai.operation.name": "invoke_agent"}
        | {f"agent_otel.run.{key}": total for key, total in totals.items()},
        "ChatCompletion": CAUSED
        | {"gen_ai.operation.name": "chat", "gen_ai.provider.name": "openai", "gen_ai.agent.name": "its own"}
        | {"gen_ai.request.model": "gpt-4o-mini", "gen_ai.response.model": "gpt-4o-mini"}
        | {"gen_ai.usage.input_tokens": 1000, "gen_ai.usage.output_tokens": 100, "gen_ai.usage.cost": COST},
        "POST": CAUSED,
        "search": CAUSED
        | {"gen_ai.operation.name": "execute_tool", "gen_ai.tool.name": "search", "error.type": "KeyError"},
    }
    (agent,) = (span for span in receiver.spans if span.name == "support")
    evaluation = {"gen_ai.evaluation.name": "helpfulness", "gen_ai.evaluation.score.value": 0.5}
    assert [as_dict(it.attributes) for it in agent.raw.events if it.name == "gen_ai.evaluation.result"] == [evaluation]
    assert receiver.total("mastra.scores.total") == 1


def test_a_service_that_a_run_calls_has_them_on_its_plain_spans(in_process, receiver):
    program = """
        from opentelemetry import propagate, trace

        plain = trace.get_tracer("flask").start_as_current_span
        caller = propagate.extract({"baggage": "agent_otel.session=chat,agent_otel.agent=support,agent_otel.user=u1"})
        with plain("request", caller), plain("GET", attributes={"http.status_code": 429}) as call:
            call.set_status(trace.StatusCode.ERROR)
        with plain("health"):
            pass
    """
    in_process.run(program, OTEL_AGENT_PROPAGATE="accept", **receiver.variables)
    assert added_to(receiver) == {"request": CAUSED, "GET": CAUSED | {"error.type": "429"}, "health": {}}


def test_a_span_that_gets_over_a_failed_request_has_no_error_type(in_process, receiver):
    program = """
        from opentelemetry import trace
        import agent_otel as ao

        plain = trace.get_tracer("shop").start_as_current_span
        with ao.agent("a"), plain("find order"), plain("GET", attributes={"http.status_code": 404}) as call:
            call.set_status(trace.StatusCode.ERROR)
    """
    in_process.run(program, **receiver.variables)
    types = {span.name: span.attributes.get("error.type") for span in receiver.spans}
    assert types == {"GET": "404", "find order": None, "invoke_agent a": None}


def test_a_setting_turns_it_off(in_process, receiver):
    in_process.run(PROGRAM, OTEL_AGENT_CONVENTIONS="false", **receiver.variables)
    assert {key for added in added_to(receiver).values() for key in added} == {"user.id", "gen_ai.agent.name"}


def test_a_kept_trace_has_them_too_and_an_unknown_cost_is_left_out(in_process, receiver):
    sampling = {"OTEL_TRACES_SAMPLER": "always_off"}
    in_process.run(PROGRAM.replace("gpt-4o-mini", "house-model"), **sampling, **receiver.variables)
    added = added_to(receiver)
    assert (added["POST"], added["support"]["agent_otel.run.unpriced_requests"]) == (CAUSED, 1)
    assert not [key for attributes in added.values() for key in attributes if "cost" in key]


def test_a_run_with_no_session_is_a_conversation_of_its_own(exporting):
    harness = exporting()
    for _ in range(2):
        agent = harness.start(genai("agent", "a"))
        harness.start(genai("tool", "t"), agent).end()
        agent.end()
    first, same, second, _ = (span.attributes["gen_ai.conversation.id"] for span in harness.exported())
    assert first == same != second


def test_another_processor_can_still_copy_the_span(exporting):
    copies = []

    class Copying(SpanProcessor):
        def on_end(self, span):
            copies.append(copy.deepcopy(span))

    harness = exporting()
    harness.provider.add_span_processor(Copying())
    harness.start(genai("tool", "t")).end()
    assert dict(copies[0].attributes) == genai("tool", "t")


NAMED_LATE = """
    from opentelemetry import trace
    import agent_otel as ao

    for named in (None, "chat"):
        with ao.agent("support"):
            with ao.tool("first"):
                pass
            with ao.tool("second"):
                trace.get_current_span().set_attributes({"gen_ai.conversation.id": named} if named else {})
"""


def test_a_conversation_that_is_named_late_reaches_the_spans_that_still_wait(in_process, receiver):
    in_process.run(NAMED_LATE, **receiver.variables)
    ids = [span.attributes["gen_ai.conversation.id"] for span in receiver.spans]
    assert ids == [receiver.spans[2].raw.span_id.hex()] * 3 + ["chat"] * 3


def test_a_runs_id_is_masked_if_its_key_is_named_a_secret(in_process, receiver):
    in_process.run(NAMED_LATE, OTEL_AGENT_REDACT_KEYS="gen_ai.conversation.id", **receiver.variables)
    assert {span.attributes["gen_ai.conversation.id"] for span in receiver.spans} == {"[REDACTED]"}
