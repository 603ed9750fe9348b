"""Redaction of large texts."""

import json

import pytest

SECRET = "Zq7Zq7Zq7Zq7Zq7Zq7Zq7Zq7Zq7Zq7Zq7Zq7"


@pytest.mark.parametrize(
    "unit",
    [
        "a",
        "token",
        "password=",
        'secret":"',
        "secret={",
        "://",
        "://a:",
        "eyJ-",
        "sk-",
        "bearer ",
        "cookie=a&",
        "secret={'a ",
        'token="""a ',
        "token:\n - ",
        "<secret><![CDATA[",
        ";base64,",
        "--token ",
        "\\",
        'cookie:="',
        "-----BEGIN PRIVATE KEY-----",
    ],
)
def test_a_megabyte_of_unbroken_text_comes_through(leaves, unit):
    # Quadratic time would take hours here. The benchmarks have the figures.
    assert SECRET not in leaves("token " + unit * (1_000_000 // len(unit)) + f" ghp_{SECRET}")


def test_forty_megabytes_and_a_large_picture_arrive_as_json_with_the_question(in_process, receiver):
    source = f"""
        import base64, json, random
        from opentelemetry import trace
        picture = "data:image/png;base64," + base64.b64encode(random.Random(1).randbytes(4_000_000)).decode()
        question = {{"role": "user", "content": "Why? token={SECRET}"}}
        for earlier in ([{{"role": "tool", "content": "a row é\\\\n" * 500}}] * 8000, [{{"url": picture}}]):
            text = json.dumps([*earlier, question])
            trace.get_tracer("library").start_span("chat", attributes={{"input.value": text}}).end()
            trace.get_tracer_provider().force_flush()
    """
    in_process.run(source, **receiver.variables)
    chat, with_picture = (json.loads(span.attributes["input.value"]) for span in receiver.spans)
    question = {"role": "user", "content": "Why? token=[REDACTED]"}
    assert (chat[-1], len(chat) > 500) == (question, True)
    assert with_picture == [{"url": "data:image/png;base64,…[cut]"}, question]
