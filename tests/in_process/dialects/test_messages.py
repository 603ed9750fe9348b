"""Messages, from what real libraries wrote of one conversation with the mock server, and from our own API."""

import base64
import json
import random

import pytest
from opentelemetry import trace
from opentelemetry.sdk._logs import LoggerProvider
from opentelemetry.sdk.metrics import MeterProvider
from opentelemetry.sdk.trace import SpanProcessor, TracerProvider

import agent_otel as ao
from agent_otel._config import settings
from agent_otel._dialects.messages import spans
from agent_otel._distro.assembly import MeteredPipeline
from agent_otel._distro.content_switches import LoggedMessages

from support.processes import ROOT
from support.replay import RECORDINGS, play
from support.transcripts import (
    ANSWER,
    QUESTION,
    SYSTEM,
    Reader,
    assert_asks_for_the_weather,
    said,
    stored,
)

CONVERSATIONS = sorted((ROOT / "tests" / "fixtures" / "messages").glob("*.json"))
# These lose the tool call, or its id, on one side.
UNEQUAL = ("litellm__litellm", "openlit__chat", "openlit__langchain")
# These take it from the response, in which the mock server does not repeat it.
NO_SYSTEM_PROMPT = ("logfire__openai_agents", "openinference__openai_agents")
CHAT = {"gen_ai.operation.name": "chat", "gen_ai.request.model": "gpt-4o-mini"}
IMAGE = base64.b64encode(random.Random(1).randbytes(3000)).decode()


@pytest.fixture
def reader():
    reader = Reader()
    reader.provider = TracerProvider(shutdown_on_exit=False)
    reader.tracer = reader.provider.get_tracer("library")
    meters = MeterProvider(shutdown_on_exit=False)
    reader.pipeline = MeteredPipeline(settings.load(), meters, [reader], reader.provider.get_tracer("agent_otel"))
    reader.provider.add_span_processor(reader.pipeline)
    yield reader
    reader.provider.shutdown()


def play_with_logs(recording, provider):
    logs = LoggerProvider(shutdown_on_exit=False)
    logs.add_log_record_processor(LoggedMessages())
    ids = iter(span["span_id"] for span in sorted(recording["spans"], key=lambda span: span["start_ns"]))

    class Logging(SpanProcessor):
        def on_start(self, span, parent_context=None):
            context, span_id = trace.set_span_in_context(span), next(ids)
            for record in (it for it in recording["logs"] if it["span_id"] == span_id):
                fields = {key: record[key] for key in ("event_name", "body", "attributes")}
                logs.get_logger("library").emit(context=context, **fields)

    provider.add_span_processor(Logging())
    play(recording["spans"], provider)
    provider.force_flush()


@pytest.mark.parametrize("path", CONVERSATIONS, ids=lambda path: path.stem)
def test_each_library_gives_the_same_conversation(reader, path):
    play_with_logs(json.loads(path.read_text()), reader.provider)
    first, second = reader.of("model")
    assert first[0][-1] == QUESTION
    if path.stem not in NO_SYSTEM_PROMPT:
        assert first[0][0]["role"] == "system"
        assert first[0][0]["parts"][0]["content"].startswith("Be brief.")
    if path.stem in UNEQUAL:
        assert first[1][0]["parts"][0]["arguments"] == {"city": "Paris"}
        assert second[1] == [ANSWER]
    else:
        if path.stem == "adk__adk":  # which wraps a tool's result
            second[0][-1]["parts"][0]["response"] = second[0][-1]["parts"][0]["response"]["result"]
        assert_asks_for_the_weather(first, second)


@pytest.mark.parametrize(
    "name",
    [
        *(f"{family}__langchain" for family in ("otel", "openinference", "traceloop", "langfuse", "mlflow")),
        *("pydanticai__pydantic_ai", "haystack__haystack", "strandslatest__strands"),
    ],
)
def test_an_agent_has_its_question_and_its_answer(reader, name):
    play_with_logs(json.loads(CONVERSATIONS[0].with_stem(name).read_text()), reader.provider)
    ((asked, answered),) = reader.of("agent")
    assert asked == [QUESTION]
    assert QUESTION not in answered
    assert answered[-1]["parts"][0]["content"].strip() == ANSWER["parts"][0]["content"]


def asked_with(*messages):
    return spans.read_span(True, {"gen_ai.input.messages": json.dumps(messages)}, ()).input


@pytest.mark.parametrize(
    "part",
    [
        {"type": "image_url", "image_url": {"url": f"data:image/png;base64,{IMAGE}"}},
        {"type": "input_image", "image_url": f"data:image/png;base64,{IMAGE}"},
        {"type": "image", "source": {"type": "base64", "media_type": "image/png", "data": IMAGE}},
        {"inline_data": {"mime_type": "image/png", "data": IMAGE}},
        {"image": {"format": "png", "source": {"bytes": IMAGE}}},
        {"type": "blob", "modality": "image", "mime_type": "image/png", "content": IMAGE},
    ],
    ids=["OpenAI", "Responses", "Anthropic", "Gemini", "Bedrock", "conventions"],
)
def test_media_is_a_note_of_type_and_size(part):
    note = {"type": "media", "mime_type": "image/png", "bytes": 3000}
    assert asked_with({"role": "user", "content": [part]}) == [{"role": "user", "parts": [note]}]


def test_no_base64_is_kept_wherever_it_is():
    result = {"role": "tool", "content": {"screenshot": IMAGE}}
    cut = json.dumps([{"role": "user", "content": f"Look: data:image/png;base64,{IMAGE}"}])[:-1000]
    kept = json.dumps([asked_with(result), spans.read_span(True, {"input.value": cut}, ())])
    assert IMAGE[:40] not in kept
    assert "<3000 bytes>" in kept
    assert "Look: data:image/png" in kept


@pytest.mark.parametrize(
    "items",
    [
        [
            {"type": "reasoning", "summary": [{"type": "summary_text", "text": "Hm."}], "encrypted_content": "x"},
            {"type": "message", "role": "assistant", "content": [{"type": "output_text", "text": "Wait."}]},
            {"type": "function_call", "id": "item", "call_id": "1", "name": "f", "arguments": '{"a": 1}'},
        ],
        [
            {
                "type": "ai",
                "name": "forecaster",
                "content": [
                    {"type": "thinking", "thinking": "Hm.", "signature": "x"},
                    {"type": "text", "text": "Wait."},
                    {"type": "tool_use", "id": "1", "name": "f", "input": {"a": 1}},
                ],
                "tool_calls": [{"id": "1", "name": "f", "args": {"a": 1}}],
            }
        ],
        [
            {
                "role": "model",
                "parts": [
                    {"text": "Hm.", "thought": True},
                    {"text": "Wait."},
                    {"functionCall": {"id": "1", "name": "f", "args": {"a": 1}}},
                ],
            }
        ],
        [
            {
                "role": "assistant",
                "content": [
                    {"reasoningContent": {"reasoningText": {"text": "Hm.", "signature": "x"}}},
                    {"text": "Wait."},
                    {"toolUse": {"toolUseId": "1", "name": "f", "input": {"a": 1}}},
                    {"cachePoint": {"type": "default"}},
                ],
            }
        ],
    ],
    ids=["Responses", "LangChain on Anthropic", "Gemini", "Bedrock"],
)
def test_an_answer_with_reasoning_text_and_a_call_is_one_message(items):
    parts = [
        {"type": "reasoning", "content": "Hm."},
        {"type": "text", "content": "Wait."},
        {"type": "tool_call", "id": "1", "name": "f", "arguments": {"a": 1}},
    ]
    assert asked_with(*items) == [{"role": "assistant", "parts": parts}]


@pytest.mark.parametrize("text", ['[{"role": "user", "content": "Wea', '{"city": "Paris"}', "[" * 5000, "[1, 2]"])
def test_what_is_unknown_or_cut_is_kept_as_text(text):
    assert spans.read_span(True, {"gen_ai.input.messages": text}, ()).input == [said("user", text)]


def test_any_garbage_is_read_into_the_shape():
    dice = random.Random(21)
    words = ["role", "type", "content", "parts", "text", "messages", "choices", "message", "tool_calls", "function"]
    words += ["user", "tool", "ai", "tool_result", "reasoning", "image", "data", "url", "lc", "kwargs", "id", "name"]
    words += ["system", "config", "audio", "origin", "format", "function_call", "output", "inputs", "0", "٣"]
    leaves = [*words, None, True, 7, 2**70, float("nan"), "", "\0\ud800", "{", '"', "data:", "<² bytes>"]

    def garbage(depth):
        shape = dice.randrange(5) if depth else 0
        if shape == 1:
            return [garbage(depth - 1) for _ in range(dice.randrange(3))]
        if shape > 1:
            return {dice.choice(words): garbage(depth - 1) for _ in range(dice.randrange(6))}
        return dice.choice(leaves)

    for _ in range(200):
        attributes = {key: json.dumps(garbage(3)) for key in dice.sample(sorted(spans.KEYS), 2)}
        attributes[f"llm.input_messages.0.{dice.choice(words)}.{dice.choice(words)}"] = dice.choice(leaves)
        events = [(name, {"content": garbage(0)}, garbage(2)) for name in ("gen_ai.tool.message", "gen_ai.choice")]
        is_model = dice.random() < 0.5
        from_span = spans.read_span(is_model, attributes, events)
        from_api = spans.read_values(is_model, garbage(3), {"role": dice.choice(words), "content": garbage(3)}, ())
        for message in (message for side in (*from_span, *from_api) for message in side):
            assert message["role"] in ("system", "user", "assistant", "tool")
            assert message["parts"]
            assert json.dumps(message, allow_nan=False, ensure_ascii=False).encode()
            assert "\\x00" not in repr(message)


def test_the_older_flattened_keys_are_read():
    attributes = {"gen_ai.prompt.0.role": "user", "gen_ai.prompt.0.content": "Weather in Paris?"}
    attributes |= {"gen_ai.prompt.name": "forecast", "gen_ai.completion.0.content": "It is sunny in Paris."}
    assert spans.read_span(True, attributes, ()) == ([QUESTION], [ANSWER])


def test_an_embedding_has_no_messages(reader):
    (path,) = [path for path in RECORDINGS if path.stem == "langfuse__openai__embeddings"]
    play(json.loads(path.read_text())["spans"], reader.provider)
    assert reader.at_end == [("model", None)]


def test_a_chat_past_the_limit_on_attributes_is_whole(reader):
    with reader.tracer.start_as_current_span("chat", attributes={"openinference.span.kind": "LLM"}) as span:
        for index in range(150):
            span.set_attribute(f"llm.input_messages.{index}.message.content", f"line {index}")
    assert reader.of("model") == [([said("user", f"line {index}") for index in range(150)], [])]
    assert reader.at_end[0][1].size > 150 * len("line 0")


def test_a_later_processor_that_strips_the_span_takes_nothing_away(reader):
    class Stripping(SpanProcessor):
        def on_end(self, span):
            span._attributes._dict.clear()

    reader.provider.add_span_processor(Stripping())
    reader.tracer.start_span("chat", attributes={**CHAT, "gen_ai.input.messages": json.dumps([QUESTION])}).end()
    assert reader.of("model") == [([QUESTION], [])]


@pytest.mark.parametrize("is_nested", [True, False])
def test_two_spans_of_one_call_each_give_what_they_have(reader, is_nested):
    same = {**CHAT, "gen_ai.response.id": "1", "gen_ai.usage.input_tokens": 5}
    outer = reader.tracer.start_span("chat", attributes={**same, "gen_ai.input.messages": json.dumps([QUESTION])})
    context = trace.set_span_in_context(outer) if is_nested else None
    answer = {**same, "gen_ai.output.messages": json.dumps([ANSWER])}
    reader.provider.get_tracer("client").start_span("chat", context, attributes=answer).end()
    outer.end()
    reader.provider.force_flush()
    assert reader.of("model") == [([QUESTION], [ANSWER])]


def test_a_start_has_the_input_that_is_known(reader):
    attributes = {"gen_ai.operation.name": "invoke_agent", "gen_ai.agent.name": "forecaster"}
    with reader.tracer.start_as_current_span("run", attributes={**attributes, "input.value": "Weather in Paris?"}):
        ao.agent("helper")(lambda question: None)("Weather in Paris?")
    assert [(kind, it.read()) for kind, it in reader.at_start] == [("agent", ([QUESTION], []))] * 2


def test_our_own_api_gives_messages(reader):
    @ao.model("gpt-4o-mini")
    def ask(messages, system, temperature):
        return {"choices": [{"message": {"role": "assistant", "content": "It is sunny in Paris."}}]}

    @ao.agent
    def forecaster(question):
        history = [{"role": "user", "content": question}]
        ask(history, "Be brief.", 0)
        history.clear()
        return '{"messages": ["sunny"]}'

    with ao.workflow("desk") as run:
        run.set_input({"city": "Paris", "days": 2})
        forecaster("Weather in Paris?")
    assert reader.of("model", "agent", "workflow") == [
        ([SYSTEM, QUESTION], [ANSWER]),
        ([QUESTION], [said("assistant", '{"messages": ["sunny"]}')]),
        ([said("user", '{"city":"Paris","days":2}')], []),
    ]


@pytest.mark.parametrize(("capture", "calls"), [("all", 4), ("messages", 4), ("none", 0), ("", 0)])
def test_the_readmes_example_keeps_messages_only_if_asked(in_process, location, capture, calls):
    source = (ROOT / "examples" / "support_agent.py").read_text().replace("0.02", "0")
    in_process.run(source, OTEL_AGENT_CAPTURE=capture, OTEL_AGENT_STORE=location)
    found = stored(location, "model")
    assert len(found) == calls
    assert all(asked[0]["role"] == "system" and answered for asked, answered in found)


@pytest.mark.parametrize("exports", [True, False])
def test_our_own_messages_are_exported_only_if_asked(in_process, receiver, location, exports):
    variables = {"OTEL_AGENT_CAPTURE": "all", "OTEL_AGENT_STORE": location, **receiver.variables}
    if exports:
        variables["OTEL_AGENT_EXPORT_CONTENT"] = "true"
    in_process.run("import agent_otel\nagent_otel.agent('a')(lambda it: None)('Weather in Paris?')", **variables)
    (span,) = receiver.spans
    assert json.loads(span.attributes.get("gen_ai.input.messages", "[]")) == [QUESTION] * exports
