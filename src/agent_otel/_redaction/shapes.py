"""Finds secrets that are known by their shape, such as a vendor's key prefix.

A pattern is tried only where its hint is. If it fails it has read a bounded length, or a run that no later try reads.
"""

import functools
import re
from typing import NamedTuple

MASK = "[REDACTED]"

# A word that is a secret although nothing assigns it: it has capitals, small letters and digits, or is long hex.
_IN_WORD = r"[A-Za-z0-9_!@#$%^&*+/=~-]"
RANDOM_WORD = rf"(?:(?={_IN_WORD}{{0,63}}[A-Z])(?={_IN_WORD}{{0,63}}[a-z])|(?=[a-f0-9]{{24}}))"
RANDOM_WORD += rf"(?={_IN_WORD}{{0,63}}[0-9]){_IN_WORD}{{10,}}+"
RANDOM_WORD_SIGN = r"[\\\x22'`]{0,64}+[a-z_!@#$%^&*+/=~-]{0,64}+\d"

_ANY_QUOTE = r"(?:\\{0,15}+[\"'])?"
_START = r"(?:(?<![\w-])|(?<=\\[nrt]))"
_REST = r"[A-Za-z0-9_-]"
_WORD_END = r"(?![\w~+/=-]|\.\w)"
_QUERY_VALUE = r"(?P<secret>[^&\s\"'\\]++)"
_BEARER = rf"(?:Bearer |BEARER |(?i:bearer%20)|bearer (?![a-z]{{1,15}}+{_WORD_END}))"
_BEARER_VALUE = rf" {{0,4}}+(?!(?i:tokens?|auth|authentication|scheme|header|of){_WORD_END})[\w.~+/=-]++"
_USER_AND_PASSWORD = r"[^/\s\"'<>\\?]{1,512}|[\w.-]{1,64}+:(?!\d++[/?#])[^\s\"'<>\\@]{1,128}+"
# As curl takes them. Docker's option of that name takes a user and a group.
_LOGIN = rf"{_ANY_QUOTE}(?P<user>[\w.@-]{{1,64}}+):(?!\d++\s|[$/]|(?P=user)\b)(?P<secret>[^\s\"'\\]++)"
_KEY_LABEL = "[A-Z0-9 ]{0,20}PRIVATE KEY(?: BLOCK)?-----"
_KEY_BODY = r"(?:[^\"'-]{1,128}+|-(?!----)|'(?=\w)){0,512}+"
# With no end line, the key is its headers and what looks like base64, and not the prose after it.
_UNENDED_KEY_BODY = (
    r"(?:(?:\s|\\{1,15}+[nr]){0,80}+"
    r"(?:(?:Proc-Type|DEK-Info|Version|Comment): [^\r\n\\\"]{0,200}+|[\w+/=]{16,}+|[\w+/=]++\Z))*+"
)


class Shape(NamedTuple):
    """One form of secret. If `pattern` has a group named `secret`, only that is masked."""

    hint: str  # in lower case
    sign: str  # what must follow the hint, for the scanner
    pattern: str
    lead: int = 0  # how far before its hint the pattern starts


def _prefixed(prefix: str, pattern: str) -> Shape:
    return Shape(prefix.lower(), r"[\w.-]{10}", re.escape(prefix) + pattern)


SHAPES = (
    Shape("://", r"[^\s\x22\x00@]{0,512}+@", rf"://(?!git@)(?P<secret>{_USER_AND_PASSWORD})(?=@)"),
    Shape("sig", "(?:nature)?=", rf"(?:(?<![^?&])sig|(?<=[?&-])(?i:signature))={_QUERY_VALUE}"),
    Shape("bearer", "[ %]", rf"{_BEARER}(?P<secret>{_BEARER_VALUE})"),
    *(Shape(option, r"[^\s:]{0,200}+:", rf"(?<!\w){option}{_LOGIN}") for option in ("-u ", "--user ")),
    Shape(" -p", RANDOM_WORD_SIGN, rf" -p(?![/$]){_ANY_QUOTE}(?P<secret>{RANDOM_WORD})"),
    Shape(
        "pass",
        rf"[\\\x22' ]{{0,64}}+[:=] ?{RANDOM_WORD_SIGN}",
        rf"(?i:pass){_ANY_QUOTE} ?[:=] ?{_ANY_QUOTE}(?P<secret>{RANDOM_WORD})",
    ),
    Shape("identified by ", r"[\\']", r"(?i:identified by) \\{0,15}+'(?P<secret>[^'\"\\\s]++)"),
    Shape("hooks.slack.com/", "", r"hooks\.slack\.com/[a-z]{1,16}+/(?P<secret>[A-Za-z0-9/]{20,}+)"),
    Shape("/api/webhooks/", r"\d", rf"/api/webhooks/\d{{10,24}}+/(?P<secret>{_REST}{{20,}}+)"),  # Discord
    Shape("sk-", r"[\w-]{16}", rf"(?:{_START}sk-|sk-(?=(?:proj|ant)-{_REST}{{0,24}}[A-Z])){_REST}{{16,}}+"),
    Shape("k_live_", "", rf"{_START}[sr]k_live_[A-Za-z0-9]{{10,}}+", lead=1),
    Shape("k_test_", "", rf"{_START}[sr]k_test_[A-Za-z0-9]{{10,}}+", lead=1),
    Shape("hf_", r"\w{10}", rf"{_START}hf_[A-Za-z0-9]{{30,}}+"),
    Shape("eyj", r"[\w-]{5}", rf"{_START}eyJ{_REST}{{5,}}+\.{_REST}{{5,}}+\.{_REST}*+"),
    Shape("-----begin ", "", rf"-----BEGIN {_KEY_LABEL}(?:{_KEY_BODY}-----END {_KEY_LABEL}|{_UNENDED_KEY_BODY})"),
    *(_prefixed(prefix, "[0-9A-Z]{16}") for prefix in ("AKIA", "ASIA")),
    _prefixed("AIza", rf"{_REST}{{30,}}+"),
    _prefixed("ya29.", rf"{_REST}{{16,}}+"),
    _prefixed("xox", "[abeprs]-[A-Za-z0-9-]{10,}+"),
    _prefixed("glpat-", rf"{_REST}{{16,}}+"),
    *(_prefixed(prefix, "[A-Za-z0-9]{30,}+") for prefix in ("xai-", "pplx-", "npm_", "whsec_")),
    *(_prefixed(prefix, rf"{_REST}{{24,}}+") for prefix in ("GOCSPX-", "tvly-", "pcsk_", "pypi-AgE")),
    *(
        Shape(hint, f"{rest}_[a-z0-9]{{10}}", f"{hint}{rest}_[A-Za-z0-9]{{20}}[A-Za-z0-9_=]*+")
        for hint, rest in (
            ("gh", "[pousr]"),
            ("github_pat", ""),
            ("gsk", ""),
            ("lsv2_", "[ps][tk]"),
            ("glc", ""),
            ("glsa", ""),
            ("hc", "[a-z]i[kc]"),
        )
    ),
)
QUERY_KEY = Shape("key=", "", rf"(?<![^?&])key={_QUERY_VALUE}")  # its sign is what comes before it
BY_HINT = {shape.hint: shape for shape in (*SHAPES, QUERY_KEY)}

compiled = functools.cache(re.compile)  # most patterns are never needed


def secret_at(text: str, position: int, shape: Shape) -> tuple[int, int] | None:
    """The start and end of the secret whose hint is at this position, if there is one."""
    found = compiled(shape.pattern).match(text, max(position - shape.lead, 0))
    if found is None:
        return None
    return found.span(found.lastgroup or 0)
