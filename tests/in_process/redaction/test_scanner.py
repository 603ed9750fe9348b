"""The fast scan misses nothing that the full rules find, with Hyperscan and without it."""

import json
import random
import sys
from types import SimpleNamespace

import pytest

from agent_otel._redaction import native
from agent_otel._redaction.media import SLICE
from agent_otel._redaction.redactor import Redactor
from agent_otel._redaction.scanner import Scanner
from agent_otel._redaction.signs import signs_for

from support.pasted import FORMS, ORDINARY, SECRET

USER_KEYS = ["ssn", "patientName"]
KEYS = ["password", "db.passwd", "apiKey", "API key", "api_keys", "token", "TOKEN_2", "tokenValue", "X_KEY", "DB_PASS"]
KEYS += ["access_tokens", "Cookie", "jwt", "pwd", "secret of the db", "user.ssn.x", "patient name", "é_token", "key"]
PIECES = [
    *KEYS,
    *" \t\n\"'\\:=,;<>[]{}|-*`é😀",
    "  ",
    " is ",
    " for x",
    "value",
    "name",
    "--",
    ": ",
    "%3D",
    "x",
    SECRET,
]


def random_text(dice):
    """A known form or a key with its value, with a few pieces changed, at some depth of JSON."""
    key = dice.choice(KEYS)
    text = dice.choice(
        [
            dice.choice(FORMS + ORDINARY).replace("@@", SECRET),
            dice.choice(FORMS).replace("@@", SECRET).replace("password", key),
            key + "".join(dice.choices(PIECES, k=dice.randrange(4))) + SECRET,
            json.dumps({key: SECRET}, indent=dice.choice([None, 1])),
            json.dumps({"value": SECRET, "other": 1, dice.choice(["name", "key"]): key}),
            json.dumps([dice.choice(["", "--", "x-"]) + key, SECRET]),
        ]
    )
    for _ in range(dice.randrange(3)):
        at = dice.choice([0, dice.randrange(len(text))])
        text = text[:at] + dice.choice(PIECES) + text[at:]
    for _ in range(dice.randrange(3)):
        text = json.dumps({"content": text}, ensure_ascii=dice.random() < 0.5)
    return text[: dice.choice([None, None, None, -1])]


def with_full_rules():
    redactor = Redactor(USER_KEYS)
    redactor._scanner = SimpleNamespace(is_suspect=lambda text: True, clean_among=lambda texts: [])
    return redactor


@pytest.fixture(scope="module")
def database():
    pytest.importorskip("hyperscan")
    return native.Database(signs_for(["ssn", "patient"]))


@pytest.fixture(params=["hyperscan", "python"])
def either_scanner(request, monkeypatch):
    monkeypatch.setattr(native, "LOAD_AFTER_CHARACTERS", 0)
    monkeypatch.setattr(native, "_databases", {})
    if request.param == "python":
        monkeypatch.setitem(sys.modules, "hyperscan", None)
    else:
        native._databases[signs_for(["ssn", "patient"])] = request.getfixturevalue("database")
        monkeypatch.setattr(native, "_MIN_PATIENCE_SECONDS", 60)
    return Scanner(["ssn", "patient"])


@pytest.mark.parametrize("seed", range(2))
def test_no_text_that_the_rules_would_change_is_called_clean(either_scanner, seed):
    dice = random.Random(seed)
    texts = [random_text(dice) for _ in range(600)]
    clean = either_scanner.clean_among(texts)
    full = with_full_rules()
    assert [text for text in clean if full.text(text) != text] == []
    assert 20 < len(clean) < 400


def test_a_secret_is_found_wherever_the_slices_of_a_long_text_meet(either_scanner):
    redactor = Redactor(USER_KEYS)
    for shift in range(0, 24, 4):
        assert SECRET not in redactor.text(". " * ((SLICE - shift) // 2) + f"OPENAI_API_KEY={SECRET} and so on")


def test_a_scan_that_is_kept_waiting_leaves_the_rest_to_python(database, monkeypatch):
    monkeypatch.setattr(native, "_databases", {signs_for(["ssn", "patient"]): database})
    monkeypatch.setattr(native, "_MIN_PATIENCE_SECONDS", 0)
    monkeypatch.setattr(native, "_PYTHON_BYTES_A_SECOND", float("inf"))
    texts = ["plain " * 500, "ssn=1", "plain", "token=1"]
    assert database.scan([text.encode() for text in texts]) == [False, True]
    assert Scanner(["ssn", "patient"]).clean_among(texts) == texts[::2]


def test_a_library_that_cannot_load_costs_one_line(monkeypatch, tmp_path, warnings):
    (tmp_path / "hyperscan.py").write_text("raise ImportError('this processor is too old')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "hyperscan", raising=False)
    monkeypatch.setattr(native, "LOAD_AFTER_CHARACTERS", 0)
    monkeypatch.setattr(native, "_databases", {})
    for number in range(2):
        assert Redactor().text("word " * 1000 + f"token=a{number}").endswith("token=[REDACTED]")
    assert ["too old" in line for line in warnings()] == [True]
