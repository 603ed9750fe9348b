"""Finds `password=...`, `"token": ...`, `<secret>...` and the like in text that is not valid JSON.

That is prose, code, configuration, a repr or a cut-off body. This file finds the key; `assigned_values` its value.
"""

import re

from agent_otel._redaction.assigned_values import GENERIC_TYPE, LINE_BREAK, QUOTE, SECRETS_TYPE, Found, Values
from agent_otel._redaction.keys import SecretKeys
from agent_otel._redaction.shapes import MASK, RANDOM_WORD, compiled

_MAX_NAME = 64
_BLANKS = r"(?:[ \t]|\\{1,15}+t){0,64}+"
_TYPE = rf"""(?: &?(?:'static[ ])?str | bytes | [Ss]tring | Secret\w{{0,8}}+ | Final | Any | None | typing\.\w++
    | {GENERIC_TYPE} | {SECRETS_TYPE} )"""
_SEPARATOR = rf"""(?x)
    (?P<word> [ ](?:for[ ][\w@.'/-]{{1,64}}+ | (?!is:)\w{{1,16}}+) (?={_BLANKS}[:=]) )?
    (?P<quote> {QUOTE} )? (?:\[\d{{0,4}}+\]|\])? (?:\*\*|`)?
    (?P<separator> {_BLANKS} (?: [:?]= | :(?!:) | =>?(?!=) | %3[Dd] ) | ,(?=[ ]?b?{QUOTE}) | [ ]is:?[ ] )
    (?:\*\*)? (?(quote)\s{{0,64}}+|{_BLANKS}\xa0?)
    # What stands before the value itself: an annotation, a wrapper, a scheme.
    (?: {_TYPE} (?:[\[<][\w\[\]<>|,. ]{{1,64}}+ | [ ]?\|[\w| ]{{1,32}}+ | \??[ ]{{0,64}}+) ={_BLANKS} )?
    (?: (?:Secret\w{{0,8}}+|str|bytes|Some|String(?:::from)?|Field)\((?:default=)?(?=b?{QUOTE})
      | (?P<scheme>Token|Basic|Bearer)[ ](?=\S) )?
"""
_TEXT_OF_ELEMENT = r"\s{0,64}+(?:<!\[CDATA\[(?P<data>[^<]{1,8192}?)\]\]>|(?P<text>[^<]{1,8192}+))\s{0,64}+</"
_ELEMENT = rf"(?:[ ][^<>]{{0,200}}+)?(?<!/)>{_TEXT_OF_ELEMENT}"
_SPACE = rf"(?:[ \t]|{LINE_BREAK}){{0,100}}+"
# The key is itself the value of a `name`, as in Kubernetes, Java's properties and .NET's settings.
_NAMED = rf"(?i)(?:name|key)(?:{QUOTE})?[ ]{{0,16}}+[:=>][ ]{{0,16}}+(?:{QUOTE})?\Z"
_VALUE_OF_NAMED = rf"(?i)(?:{QUOTE})?,?{_SPACE}(?P<quote>{QUOTE})?value(?:{QUOTE})?[ ]{{0,16}}+[:=][ ]{{0,64}}+"
_ELEMENT_OF_NAMED = rf"(?i)(?:{QUOTE}|</\w{{1,8}}+>{_SPACE}<(?:value|string))>{_TEXT_OF_ELEMENT}"
_WIDE_COLON = r"(?:\uff1a|\\{1,15}+uff1a)"  # of Chinese and Japanese
# Nothing assigns the value: a Dockerfile, a table's cell, a default after `||`, a sentence, or a setter's argument.
_BESIDE = rf"""(?x)
    (?: [ ]{{1,32}}+ (?: (?:-|\|\|?|\?\?) [ ]{{1,32}}+ )? | {_WIDE_COLON}[ ]? | (?P<call>\() )
    (?= (?:{QUOTE}|`)? {RANDOM_WORD} )
"""
_SETTER = r"(?:\A|\.)(?:[Ss]et|[Ww]ith)\w++\Z"
_SQL_STRING = r"[ ](?=\\{0,15}+'[^\s'\"\\])"
# After a file's name, as grep and test runners print it.
_LINE_NUMBER = r"\.(?:py|[jt]sx?|go|rs|java|kt|cs|rb|php|c|h|cpp|sh|md|json|ya?ml|toml):\d{1,6}+(?:[:)\s\\]|\Z)"
_WORD_AFTER_OPTION = r"[ ](?:-|(?:to|for|or|and|is|if|flag|option|TEXT)\s)"
_NAME = re.compile(rf"[\w.-]{{0,{_MAX_NAME}}}+")
_WORDS_AFTER_KEY = (" value", " string")


class Assignments:
    """The secret keys of one text, each with the value that follows it."""

    def __init__(self, keys: SecretKeys, text: str) -> None:
        self._keys = keys
        self._text = text
        self._values = Values(text)
        self._read_until = 0

    def secret_at(self, position: int) -> Found | None:
        """The value of the key that has a hint at this position. Positions must come in order."""
        if position < self._read_until:
            return None
        text = self._text
        start = self._start_of_name(position)
        end = position + _name_length(text, position)
        if end - position < _MAX_NAME:
            self._read_until = end
        if text[start:end] in self._keys and (found := self._markup(start, end)):
            return found
        if text.startswith("--", start) and text.startswith(" ", end):  # a command line's option
            if text[start:end] not in self._keys or compiled(_WORD_AFTER_OPTION).match(text, end):
                return None
            return self._values.plain(end + 1, "", "")
        if compiled(_LINE_NUMBER).match(text, max(text.rfind(".", start, end), start)):
            return None
        return self._assigned(start, end) or self._beside(start, end)

    def _assigned(self, start: int, end: int) -> Found | None:
        """The value after a key and a separator."""
        text = self._text
        rest = compiled(_SEPARATOR).match(text, end)
        if rest is None or (key := self._secret_key(start, end, rest["word"] or "")) is None:
            return None
        separator = rest["separator"]
        quote = rest["quote"] or ""
        # A comma follows the name of a header in a pair, an option in a list, or a call's first argument.
        is_header = "-" in key or key.lower() in ("authorization", "cookie")
        if separator == "," and not (is_header and quote):
            if quote and text.endswith(f"({quote}", 0, start):
                return self._values.last_argument(rest.end())
            return None
        if separator.startswith(" is"):
            return self._values.in_sentence(rest.end())
        if rest["scheme"]:
            return self._values.plain(rest.end(), key, quote)
        return self._values.assigned(rest.end(), key, start, quote, separator)

    def _beside(self, start: int, end: int) -> Found | None:
        """A value that follows its key with no separator. Its form alone tells it from the next word of a sentence."""
        text = self._text
        if text[start:end] == "PASSWORD" and compiled(_SQL_STRING).match(text, end):
            return self._values.plain(end + 1, "", "")
        gap = compiled(_BESIDE).match(text, end)
        if gap is None or (key := self._secret_key(start, end, "")) is None:
            return None
        if not gap["call"]:
            return self._values.plain(gap.end(), "", "")
        if compiled(_SETTER).search(key):
            return self._values.last_argument(gap.end())
        return None

    def _start_of_name(self, position: int) -> int:
        text = self._text
        start = position - _name_length(text[max(position - _MAX_NAME, 0) : position][::-1], 0)
        if 0 < start < position and text[start - 1] == "\\" and text[start] in "nrt":
            return start + 1
        return start

    def _secret_key(self, start: int, end: int, next_word: str) -> str | None:
        """The key, if it is secret: the name, or that with the word before or after it."""
        text = self._text
        key = text[start:end]
        if next_word and not next_word.lower().startswith((" for ", *_WORDS_AFTER_KEY)):
            if self._keys.is_users(key + next_word) and not self._keys.is_users(key):
                return key + next_word
            return None
        if key in self._keys:
            return key
        if start > 1 and text[start - 1] == " ":
            spaced = text[self._start_of_name(start - 1) : end]
            if self._keys.is_spaced_key(spaced):
                return spaced
        return None

    def _markup(self, start: int, end: int) -> Found | None:
        """The value of a key that is an element's name, or is given as a `name`."""
        text = self._text
        element = None
        before = text[max(start - 48, 0) : start]
        if compiled(r"<(?:\w{1,16}:)?\Z").search(before):
            element = compiled(_ELEMENT).match(text, end)
            if element and not text.startswith(before.rpartition("<")[2] + text[start:end], element.end()):
                return None  # a placeholder, such as <password>
        elif compiled(_NAMED).search(before):
            if label := compiled(_VALUE_OF_NAMED).match(text, end):
                return self._values.named(label.end(), label["quote"] or "")
            element = compiled(_ELEMENT_OF_NAMED).match(text, end)
        if element is None:
            return None
        return Found(*element.span(element.lastgroup or 0), MASK)


def _name_length(text: str, position: int) -> int:
    found = _NAME.match(text, position)
    assert found is not None
    return found.end() - position
