"""No secret leaves the process."""

import json
import random
import re

import pytest

from support.replay import RECORDINGS, load, play

MASK = "[REDACTED]"
SECRET = "Zq7Zq7Zq7Zq7Zq7Zq7Zq7Zq7Zq7Zq7Zq7Zq7"
SECRET_KEYS = [
    *("password", "db.passwd", "client_secret", "Authorization", "http.request.header.cookie", "Set-Cookie", "api_key"),
    *(
        "apiKey",
        "OPENAI_API_KEY",
        "x-api-key",
        "token",
        "refresh_token",
        "X-Auth-Token",
        "accessToken",
        "x-honeycomb-team",
    ),
]
PLAIN_KEYS = [
    *("max_tokens", "input_tokens", "gen_ai.usage.input_tokens", "author", "session.id", "llm.token_count.prompt"),
    *("gen_ai.server.time_to_first_token", "secretary", "token_type", "keyword", "cache.key", "tokenizer"),
]


@pytest.mark.parametrize("key", [*SECRET_KEYS, "user.SSN", "patient_name"])
def test_secret_keys_are_masked_on_a_span_and_in_text(leaves, key):
    assert [leaves(value, key) for value in (SECRET, 1234, [SECRET])] == [MASK] * 3
    for text in (f"{key}={SECRET}&next=1", f"{key}: {SECRET}\nnext", f"f({{'{key}': '{SECRET} x', 'next': 1}})"):
        assert re.fullmatch(rf".*{re.escape(key)}\W+REDACTED\W+next.*", leaves(text), re.DOTALL)


@pytest.mark.parametrize("key", PLAIN_KEYS)
def test_other_keys_stay(leaves, key):
    text = json.dumps({key: "plain"}, indent=1)
    assert (leaves("plain", key), leaves(text), leaves(f"{key}=7")) == ("plain", text, f"{key}=7")


@pytest.mark.parametrize(
    "text",
    [
        *(f"postgresql://app:{SECRET}@db/shop", f"https://a:p@{SECRET}@host/", f"https://host/v1?key={SECRET}"),
        *(f"https://host/?a=1&sig={SECRET}", f"https://host/?X-Amz-Signature={SECRET}", f"sent Bearer {SECRET}."),
        *(
            f"Authorization: Basic {SECRET}==",
            f"Cookie: a=1; b={SECRET}",
            f"Incorrect API key provided: sk-proj-{SECRET}",
        ),
        *(f"key sk-{SECRET}", f"AIza{SECRET}", f"ghp_{SECRET}", f"xoxb-{SECRET}", f"hf_{SECRET}", "AKIA" + "ZQ7Z" * 4),
        *(f"eyJhbGciOi.{SECRET}.{SECRET}", f"-----BEGIN RSA PRIVATE KEY-----\n{SECRET}\n-----END RSA PRIVATE KEY-----"),
        *(f'{{"pass\\u0077ord": "{SECRET}"}}', f'{{"a": "{"x"}", "a": {{"token": "{SECRET}"}}, "a": 1}}'),
        *(f'cut off {{"password": "a\\"{SECRET}', f'body: "{{\\"secret\\": {{\\"v\\": [\\"}}{SECRET}\\"]}}}}"'),
        *(f'[{{"name": "X-Api-Key", "value": "{SECRET}"}}]', f'["--token", "{SECRET}"]', f'[["Cookie", "{SECRET}"]]'),
        *(f"Command '['x', '--password', '{SECRET}']' failed", f"key={SECRET}&a=1", f"mysql --password {SECRET} shop"),
        *(
            f"[(b'authorization', b'Basic {SECRET}')]",
            f"OPENAI_KEY={SECRET}",
            f"DB_PASS={SECRET}",
            f"API key: {SECRET}",
        ),
        *(f"/?next=%2Fa%3Faccess_token%3D{SECRET}", f"postgresql://app:ab/{SECRET}@db", f'api_key: str = "{SECRET}"'),
        *(
            f"**Password:** {SECRET}",
            f"password = SecretStr('{SECRET}')",
            f"X-Auth-Token: Token {SECRET}",
            "Bearer zq7",
        ),
        "[" * 5000 + f'{{"token": "{SECRET}"}}' + "]" * 5000,
        "[" * 200 + f'{{"token": "{SECRET}"}}' + "]" * 200,
    ],
    ids=lambda text: text[:24],
)
def test_secrets_within_text(leaves, text):
    assert "zq7" not in leaves(text).lower()


@pytest.mark.parametrize(
    "text",
    [
        "The bearer of bad news",
        "network_test_connection",
        "task-proj-migration-2024-q3",
        "Invalid Bearer Token",
        "get_52_week_highs_and_lows_for_ticker_symbol",
        "NoCredentialsError: Unable to",
        "if not token:\n  raise X",
        "https://host:8080/a@b",
        "['password', 'reset']",
        "the password is wrong",
        "a risk-assessment-for-the-whole-team",
        "https://host/@alice?q=a@b",
        "if token == other:",
        '{"a":  1}',
    ],
)
def test_ordinary_text_is_untouched(leaves, text):
    assert leaves(text) == text


def random_json(rng, depth):
    """A value with secrets in it, and what is to be left of it."""
    kind = rng.choice(["text", "url", "number"] + ["object", "array", "nested"] * (2 if depth else 0))
    if kind == "object":
        members = {key: random_json(rng, depth - 1) for key in rng.sample(PLAIN_KEYS, 2)}
        members[rng.choice(SECRET_KEYS)] = (rng.choice([SECRET, f'"\\{SECRET}', {"v": [SECRET]}, 777]), MASK)
        return tuple({key: pair[side] for key, pair in members.items()} for side in (0, 1))
    if kind == "array":
        items = [random_json(rng, depth - 1) for _ in range(2)]
        return tuple([pair[side] for pair in items] for side in (0, 1))
    if kind == "nested":
        return tuple(json.dumps([side], ensure_ascii=False) for side in random_json(rng, depth - 1))
    if kind == "url":
        return f"https://u:{SECRET}@host/", f"https://{MASK}@host/"
    return (rng.random(),) * 2 if kind == "number" else ("".join(rng.choices('a "\\{}[]:,é\n', k=8)) + ".",) * 2


@pytest.mark.parametrize("seed", range(40))
def test_random_json_still_parses_and_loses_only_its_secrets(leaves, seed):
    given, expected = random_json(random.Random(seed), 5)
    text = json.dumps([given], ensure_ascii=False)
    assert json.loads(leaves(text)) == [expected]
    assert SECRET[:6] not in leaves(f"the body was {text}") + leaves(text[:-1])


# What the application's code says of its agents and tools, which the recordings blank out too.
DEFINITIONS = (
    r"schema|(?<!task.)description|definition|tools(_names)?$|exception|parameters$|params$|agents$|goal$|backstory$"
    r"|_spec$|_types$|functions$|callbacks$|human_input$"
)


@pytest.mark.parametrize("path", RECORDINGS[::7], ids=lambda path: path.stem)
def test_content_can_be_stripped_from_every_librarys_spans(exporting, path):
    harness, spans = exporting(export_content="false"), load(path.stem)["spans"]
    play(spans, harness.provider)
    kept = [
        attributes
        for span in harness.exported()
        for attributes in (span.attributes, *(it.attributes for it in span.events))
    ]
    leaked = {key for it in kept for key, value in it.items() if re.search("<content>|Paris", str(value))}
    assert {key for key in leaked if not re.search(DEFINITIONS, key)} == set()
    assert len(harness.exported()) == len(spans)


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({}, {"prompt"}),
        ({"OTEL_AGENT_EXPORT_CONTENT": "true"}, {"prompt", "question", "argument"}),
        ({"OTEL_AGENT_EXPORT_CONTENT": "true", "OTEL_AGENT_CAPTURE": "tool_results"}, {"prompt", "result"}),
        ({"OTEL_AGENT_EXPORT_CONTENT": "false"}, set()),
    ],
)
def test_export_content(in_process, receiver, variables, expected):
    source = """
        import agent_otel as ao
        with ao.turn("the question"), ao.agent("a"):
            ao.tool("t")(lambda query, api_key: "the result")("the argument", "the key")
            ao.get_tracer().start_span("chat", attributes={"gen_ai.input.messages": "the prompt"}).end()
    """
    in_process.run(source, **variables, **receiver.variables)
    assert set(re.findall(r"the (\w+)", str([span.attributes for span in receiver.spans]))) == expected
