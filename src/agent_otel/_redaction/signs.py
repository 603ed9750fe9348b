"""Signs: simple patterns, of which a text has at least one if any rule would mask anything in it.

A sign must show through any depth of JSON escapes, since the text is not parsed unless it has one. A needless match
only costs time. Signs ignore case, and keep to the syntax that `re` and Hyperscan share: no look-around. Hyperscan
reads `?` for each character outside ASCII, and NUL between two texts.
"""

from collections.abc import Iterable
from typing import NamedTuple

from agent_otel._redaction.keys import KINDS_OF_KEY, KINDS_OF_PASS
from agent_otel._redaction.shapes import QUERY_KEY, RANDOM_WORD_SIGN, SHAPES

MAX_BEFORE = 300

_NAME = r"[\w.?\\-]{0,400}+"
_NOT_ASCII = r"[^\x00-\x7f]|\\{0,15}+u[\da-f]{4}"
_BETWEEN_WORDS = rf"(?:[\W_]|\\[nrt]|{_NOT_ASCII}){{0,8}}"
_GAP = r"[\s\\nrt]{0,200}+"
_SEPARATOR = r"[\s\\nrt\[\]\d*`?\x22']{0,200}+[:=%]"
_IN_SENTENCE = r"[\x22'\]\[\d*`\\]{0,24}+ (?:for |is[ :])"
_IN_MARKUP = r"[\\\x22']{0,16}+[<>]|\\{0,15}+[\x22'][\s\\nrt\]\[\d*`]{0,200}+,|[\s\\nrt,\x22']{0,200}+value"
_BESIDE = rf"(?:[ |?(-]|[^\x00-\x7f])[ |?-]{{0,80}}+{RANDOM_WORD_SIGN}| \\{{0,15}}+'"
_ASSIGNED = rf"{_BESIDE}|{_IN_SENTENCE}|{_IN_MARKUP}|(?: {_NAME})?{_SEPARATOR}"
_END_OF_JSON_KEY = r"\x22[\x22\s\\nrt]{0,200}+:"
_AFTER_KEY = rf"(?:{_NAME}(?:{_ASSIGNED})|[^\x22\x00]{{0,800}}+{_END_OF_JSON_KEY})"
_NO_LETTERS = rf"(?:{_NOT_ASCII}|\\[nrt]|[^a-z\x22\x00]){{0,130}}+"
_AFTER_TOKEN = (
    rf"(?:{_BETWEEN_WORDS}value)?"
    rf"(?:(?:[\d_.?-]|{_NOT_ASCII}){{0,64}}+(?:{_ASSIGNED})|{_NO_LETTERS}{_END_OF_JSON_KEY})"
)
# The key is a command line's option, an element's name, or the `name` that goes with a `value`.
_BEFORE_KEY = rf"(?:(?:--|<)[\w.:?\\-]{{0,130}}|(?:name|key)\\{{0,15}}\x22{_GAP}:{_GAP}\x22[^\x22\x00]{{0,130}})"
_KINDS_OF_KEY = rf"(?:{KINDS_OF_KEY}|secret){_BETWEEN_WORDS}"
_KINDS_OF_TOKENS = rf"(?:access|refresh|auth|api|bearer|session|id){_BETWEEN_WORDS}"
_WHOLE_WORDS = ("pwd", "secret", "authorization", "cookie", "credential", "jwt", "honeycomb")


class Sign(NamedTuple):
    """Any one of some hints, between two patterns."""

    before: str
    hints: tuple[str, ...]
    after: str


def signs_for(user_hints: Iterable[str]) -> tuple[Sign, ...]:
    words = (*_WHOLE_WORDS, "passw", "passphrase", *user_hints)
    return (
        Sign("", words, _AFTER_KEY),
        Sign("", ("token",), _AFTER_TOKEN),
        Sign(_KINDS_OF_KEY, ("key",), _AFTER_KEY),
        Sign(rf"(?:{KINDS_OF_PASS}){_BETWEEN_WORDS}", ("pass",), _AFTER_TOKEN),
        Sign(_KINDS_OF_TOKENS, ("token",), f"s{_AFTER_TOKEN}"),
        Sign("(?-i:[A-Z0-9])_", ("key", "pass"), _AFTER_TOKEN),
        Sign(_BEFORE_KEY, (*words, "key", "pass", "token"), ""),
        Sign(r"(?:^|[?&\x22\x00])", (QUERY_KEY.hint,), ""),
        Sign("", ("\\u00",), "[02-7]"),  # JSON may spell any letter so
        Sign("", ("\\/",), ""),
        Sign("", ("\\uff1a",), r" ?[\\\x22'`]{0,64}+[a-z\d_!@#$%^&*+/=~-]{10}"),  # a wide colon, before a long word
        *(Sign("", (shape.hint,), shape.sign) for shape in SHAPES),
    )
