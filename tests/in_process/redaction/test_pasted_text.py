"""Secrets go in every form that people paste, and the text around them stays."""

import json

import pytest

from agent_otel._redaction.redactor import Redactor

from support.pasted import FORMS, ORDINARY, SECRET

BEFORE = "Please look at this:\n"
AFTER = '\nThe rest of a long prompt, with "quotes" and [brackets], isn\'t secret.'
redact = Redactor(["ssn", "patientName"]).text


def message(text):
    return json.dumps([{"role": "user", "content": text}, {"role": "assistant", "content": "Done."}])


@pytest.mark.parametrize("form", FORMS)
def test_a_secret_goes_and_the_rest_stays(form):
    text = BEFORE + form.replace("@@", SECRET) + AFTER
    masked = redact(text)
    assert (SECRET[-8:] in masked, masked.startswith(BEFORE), masked.endswith(AFTER)) == (False, True, True)
    assert SECRET[-8:] not in redact(form.replace("@@", SECRET))
    assert redact(masked) == masked
    assert redact(message(text)) == message(masked)
    assert redact(message(message(text))) == message(message(masked))


@pytest.mark.parametrize("form", FORMS)
def test_a_secret_goes_from_escaped_text_that_does_not_parse(form):
    text = BEFORE + form.replace("@@", SECRET) + AFTER
    for escaped in (message(text)[:-5], f"the request was {message(text)}", repr({"content": text})):
        masked = redact(escaped)
        assert (SECRET[-8:] in masked, "The rest of a long prompt" in masked) == (False, True)


@pytest.mark.parametrize("line", ORDINARY)
def test_ordinary_text_stays(line):
    for text in (line, BEFORE + line + AFTER, message(BEFORE + line + AFTER)):
        assert redact(text) == text


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ('secret: "abc and then the rest', 'secret: "[REDACTED] and then the rest'),
        ("secrets: [a1 then\ncredentials: {'a': 1} end", "secrets: [REDACTED] then\ncredentials: [REDACTED] end"),
        ("a:\n  password: |\n    x y\n    z\n  user: ann", "a:\n  password: |\n    [REDACTED]\n  user: ann"),
        ("Password=a;b;Database=shop", "Password=[REDACTED];Database=shop"),
        ("Uid=ann;Pwd={OpenSesame};", "Uid=ann;Pwd=[REDACTED];"),
        ("f(token=abc1, n=2)", "f(token=[REDACTED], n=2)"),
        ("It starts with -----BEGIN PRIVATE KEY----- and goes on", "It starts with [REDACTED] and goes on"),
        ("İİİ password=abc1 é", "İİİ password=[REDACTED] é"),
    ],
)
def test_a_mask_ends_where_the_value_does(text, expected):
    assert redact(text) == expected


@pytest.mark.parametrize("separator", ["\uff1a", ":\xa0"], ids=["wide colon", "no-break space"])
def test_a_separator_need_not_be_ascii(separator):
    text = f"Password{separator}{SECRET} and the rest"
    for form in (text, message(text), message(text)[:-5], "word " * 1000 + text):
        assert (SECRET in redact(form), "and the rest" in redact(form)) == (False, True)


def test_a_tools_definition_stays_unless_it_holds_a_value():
    parameter = {"type": "string", "description": "The account's password"}
    definition = json.dumps({"type": "object", "properties": {"password": parameter}})
    assert redact(definition) == definition
    assert SECRET not in redact(json.dumps({"properties": {"password": {**parameter, "default": SECRET}}}))


def test_a_key_of_the_users_need_not_be_ascii():
    for text in ("Пароль: abc1", json.dumps({"пароль": "abc1"}), "word " * 1000 + "пароль=abc1"):
        assert "abc1" not in Redactor(["пароль"]).text(text)
