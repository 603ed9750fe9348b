"""Masks `password=...`, `"token": ...` and the like in text that is not valid JSON: prose, a repr, a cut-off body."""

import re

from agent_otel._redaction.keys import SecretKeys
from agent_otel._redaction.shapes import MASK

_KEY_START = re.compile(r"(?i:api )?[\w.-]{0,64}\Z")
_KEY_END = re.compile(
    r"""
    ([\w.-]{0,64}+) (\\{0,15}+["'])? \]? (?:\*\*)?
    (?P<separator> [ \t]{0,8}+ (?: :(?!:) | =>?(?!=) | %3[Dd] ) | ,(?=[ ]?b?\\{0,15}+["']) | [ ](?!-) )
    (?:\*\*)? (?(2)\s{0,40}+|[ \t]{0,8}+)
    # What stands before the value itself: an annotation, a wrapper, a scheme.
    (?: (?:str|bytes|SecretStr)[ ]=[ ] )? (?: \w{1,32}+\((?=b?["']) | (?:Token|Basic|Bearer)[ ](?=\S) )?
    """,
    re.VERBOSE,
)
_OPENING_QUOTE = re.compile(r"b?(\\{0,15}+)([\"'])")
_BARE_VALUE = re.compile(r"[^\s&,;\"'\\)\]}]++")
_QUERY_VALUE = re.compile(r"[^\r\n&\"'\\]++")
_HEADER_VALUE = re.compile(r"(?:[^\r\n\"'\\]|(?<==)\"[^\"\r\n]{0,4096}+\")++")
_QUOTE_OR_BRACKET = re.compile(r"(\\*+)([\"'])|[\[\]{}]|\\++")
_QUOTE = re.compile(r"(\\*+)([\"'])|\\++")


class Assignments:
    """Finds a secret key followed by its value in free text, and masks the value."""

    def __init__(self, keys: SecretKeys) -> None:
        self._keys = keys
        self._hint = re.compile("|".join(map(re.escape, keys.hints)), re.IGNORECASE)

    def mask(self, text: str) -> str:
        pieces: list[str] = []
        copied = 0  # the text before this index is in `pieces`
        position = 0
        while hint := self._hint.search(text, position):
            position = hint.end()
            if (rest := _KEY_END.match(text, position)) is None:
                continue
            start = _KEY_START.search(text, max(hint.start() - 64, 0), hint.start()) or hint
            key = text[start.start() : rest.end(1)]
            separator = rest["separator"]
            # A space or a comma only follows a command line's option, or the name of a header in a pair.
            is_header = "-" in key or key.lower() in ("authorization", "cookie")
            if (separator == " " and not key.startswith("--")) or (separator == "," and not (is_header and rest[2])):
                continue
            if key in self._keys and (found := _value_at(text, rest.end(), key, rest[2] or "")):
                begin, position, replacement = found
                pieces += (text[copied:begin], replacement)
                copied = position
        if not pieces:
            return text
        return "".join((*pieces, text[copied:]))


def _value_at(text: str, at: int, key: str, key_quote: str) -> tuple[int, int, str] | None:
    """Where the value begins and ends, and what replaces it. A mask keeps the quotes, so that JSON still parses."""
    if opening := _OPENING_QUOTE.match(text, at):
        return opening.end(), _closing_quote(text, opening.end(), len(opening[1]), opening[2]), MASK
    quoted_mask = f"{key_quote}{MASK}{key_quote}"
    if text.startswith(MASK, at):
        return None
    if text.startswith(("{", "["), at):
        return at, _closing_bracket(text, at), quoted_mask
    is_header = not key_quote and key.lower().endswith(("authorization", "cookie"))
    if not is_header:
        value = _BARE_VALUE.match(text, at)
    elif text[at - 1] == "=":
        value = _QUERY_VALUE.match(text, at)
    else:
        value = _HEADER_VALUE.match(text, at)
    if value is None:
        return None
    return at, value.end(), quoted_mask


def _closing_quote(text: str, at: int, escapes: int, quote: str) -> int:
    """Where a quoted value ends, given the number of backslashes before its opening quote.

    In JSON within JSON, each level doubles the backslashes and adds one before a quote.
    """
    for found in _QUOTE.finditer(text, at):
        if found[2] == quote and len(found[1]) % (2 * escapes + 2) == escapes:
            return found.end() - 1 - escapes
    return len(text)


def _closing_bracket(text: str, at: int) -> int:
    depth = 0
    while found := _QUOTE_OR_BRACKET.search(text, at):
        at = found.end()
        if found[2]:
            at = _closing_quote(text, at, len(found[1]), found[2]) + len(found[1]) + 1
        elif found[0] in "[{":
            depth += 1
        elif found[0] in "]}":
            depth -= 1
            if depth == 0:
                return at
    return len(text)
