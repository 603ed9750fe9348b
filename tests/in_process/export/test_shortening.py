"""What is too large to send loses its media first, then its oldest text, and no secret."""

import base64
import json
import random

import pytest
from opentelemetry.sdk.trace import Event, ReadableSpan

from agent_otel._export import shortening
from agent_otel._export.shortening import Shortener
from agent_otel._redaction.redactor import Redactor

from support.pasted import SECRET

LIMIT = 30_000
QUESTION = "Where is my parcel?"
PICTURE = base64.b64encode(random.Random(1).randbytes(15_000)).decode()


def shortened(attributes, events=(), limit=LIMIT):
    span = Shortener(Redactor(), limit).span(ReadableSpan("chat", attributes=attributes, events=events))
    parts = [span.attributes, *(event.attributes for event in span.events)]
    assert sum(len(str(value).encode()) for part in parts for value in part.values()) <= limit
    return span


def user(content):
    return {"role": "user", "content": content}


def history(length, line='It said "é😀".\n'):
    return [{"role": "assistant", "content": f"{number}: {line * 50}"} for number in range(length)]


def test_what_fits_is_not_marked():
    assert dict(shortened({"a": "word " * 1000}).attributes) == {"a": "word " * 1000}


def test_the_oldest_media_goes_before_any_text():
    picture = user([{"image_url": {"url": f"data:image/png;base64,{PICTURE}"}}])
    messages = [*history(2), picture, picture, user(QUESTION)]
    attributes = shortened({"input.value": json.dumps(messages)}).attributes
    messages[2] = user([{"image_url": {"url": "data:image/png;base64,…[cut]"}}])
    assert (json.loads(attributes["input.value"]), attributes["agent_otel.truncated"]) == (messages, True)


def test_media_that_follows_an_escape_leaves_json_that_parses():
    text = json.dumps([f"\n{PICTURE}", f"é{PICTURE}", f"\\{PICTURE}", PICTURE])
    assert [item[0] for item in json.loads(shortened({"a": text}).attributes["a"])[:3]] == ["\n", "é", "\\"]


@pytest.mark.parametrize("depth", [0, 1])
def test_the_oldest_messages_go(depth):
    messages = [*history(200), user(QUESTION)]
    text = json.dumps({"messages": messages, "model": "gpt-4o"})
    if depth:
        text = json.dumps({"body": text})
    request = json.loads(shortened({"input.value": text}).attributes["input.value"])
    if depth:
        request = json.loads(request["body"])
    assert (request["model"], request["messages"][-15:]) == ("gpt-4o", messages[-15:])


@pytest.mark.parametrize("after", [history(200), [{"role": "tool", "content": "a row\n" * 20_000}]])
def test_the_latest_question_outlives_what_tools_said_after_it(after):
    text = json.dumps([user("Hello"), *history(50), user(QUESTION), *after])
    assert user(QUESTION) in json.loads(shortened({"input.value": text}).attributes["input.value"])


@pytest.mark.parametrize("word", ["word ", "文書"])
def test_one_long_text_keeps_its_start_and_its_end(word):
    text = shortened({"input.value": f"Read this. {word * 20_000}{QUESTION}"}).attributes["input.value"]
    assert (text[:10], "…[cut]" in text, text[-len(QUESTION) :]) == ("Read this.", True, QUESTION)


def test_numbered_attributes_and_events_lose_the_oldest_first():
    texts = [f"{number} " + "word " * 600 for number in range(12)]
    attributes = {f"llm.input_messages.{number}.message.content": text for number, text in enumerate(texts)}
    events = [Event("gen_ai.user.message", {"content": text}) for text in texts]
    span = shortened(attributes | {"llm.model_name": "gpt-4o"}, events)
    for kept in (list(span.attributes.values())[:12], [event.attributes["content"] for event in span.events]):
        assert (kept[-3:], "…[cut]" in kept[0]) == (texts[-3:], True)
    assert span.attributes["llm.model_name"] == "gpt-4o"


@pytest.mark.parametrize(
    "form",
    [
        "https://ann:@@@host ",
        "password: 'a b @@ c @@' ",
        "-----BEGIN PRIVATE KEY-----\n@@\n@@\n-----END PRIVATE KEY----- ",
    ],
)
def test_no_part_of_a_secret_survives_a_cut(form, monkeypatch):
    monkeypatch.setattr(shortening, "_MARGIN", 500)
    for shift in range(0, 100, 9):
        padding = "." * shift
        text = padding + form.replace("@@", SECRET) * 200 + padding
        kept = Redactor().text(shortened({"a": text}, limit=5000).attributes["a"])
        assert not any(SECRET[at : at + 4] in kept for at in range(len(SECRET) - 3))


def test_a_value_does_not_outlive_the_key_that_makes_it_secret():
    for shift in range(0, 60, 7):
        text = json.dumps(["--password", SECRET] * 500 + ["." * shift])
        assert SECRET not in Redactor().text(shortened({"a": text}, limit=6000).attributes["a"])


def test_a_span_and_a_log_record_arrive_cut_and_counted(in_process, receiver):
    receiver.answer = lambda signal, message: 413 if message.ByteSize() > 40_000 else 200
    source = f"""
        import json
        from opentelemetry import _logs, trace
        text = json.dumps([{{"role": "user", "content": "word " * 200}}] * 60 + [{user(f"{QUESTION} pwd=a1")!r}])
        trace.get_tracer("library").start_span("chat", attributes={{"input.value": text}}).end()
        _logs.get_logger("library").emit(body=text)
        trace.get_tracer_provider().force_flush(), _logs.get_logger_provider().force_flush()
    """
    in_process.run(source, OTEL_LOGS_EXPORTER="otlp", **receiver.variables)
    for text in (receiver.spans[0].attributes["input.value"], receiver.logs[0].body.string_value):
        assert json.loads(text)[-1] == user(f"{QUESTION} pwd=[REDACTED]")
    assert receiver.total("agent.otel.dropped.total", reason="cut_to_fit") == 2
