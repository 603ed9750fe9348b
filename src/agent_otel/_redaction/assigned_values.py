"""Decides where the value after a secret key ends, and whether it is a value at all, and not code or prose."""

import re
from typing import NamedTuple

from agent_otel._redaction.shapes import MASK, compiled

# Each of these may be escaped, in a repr or in JSON that does not parse.
QUOTE = r"""\\{0,15}+["']"""
LINE_BREAK = r"(?:\r?\n|(?:\\{1,15}+r)?\\{1,15}+n)"
GENERIC_TYPE = r"(?:Optional|Union|Annotated|Mapping|Sequence|[Dd]ict|[Ll]ist|[Tt]uple)"
SECRETS_TYPE = r"(?:[A-Za-z_]{0,32}(?:Key|Token|Credentials|CookieJar))"

_MAX_LENGTH = 65_536
_LINE = r"(?:[^\r\n\\]{1,4096}+|\\{1,15}+(?![nr]))++"
_LINE_START = rf"(?:\A|{LINE_BREAK}|[\"'])(?P<indent>[ \t]*+(?:- )?)\Z"
_OPENING_QUOTE = r"""[bfru]?(\\{0,15}+)(["'`])"""
_END_OF_STRING = rf"{QUOTE}(?:\)(?![\w!@#$%^&*])|,[ ]|[ ][+%][ ])"  # as in input("Password: ")
_QUOTE_OR_BREAK = r"""(\\*+)(["'`])|\\++|\n"""
_QUOTE_OR_BRACKET = r"""(\\*+)(["'])|[\[\]{}]|\\++"""
_OPEN_TO_END_OF_LINE = rf"[\[{{]\w[^\]}},:\r\n\\]{{0,200}}+{LINE_BREAK}"
_WRAPPED_LINES = r"(?:\n[ \t]*+[^\s\"'`\\]++\r?)++\n?"
_UNQUOTED_JSON = r"[^\s&,;\"'\\)\]}]++"
# Punctuation belongs to a value, unless the next pair or the end of something around it follows.
_BARE = r"""(?x)
    (?: [^\s&,;"'\\)\]}<]++
      | [&,;] (?![A-Za-z_][\w.-]{0,31}+=) (?=[^\s"'\\])
      | (?:[)\]}]|\\{0,15}+["']){1,8}+ (?=[\w!@#$%^*])
      | \\{1,15}+ (?![nrt"'\\]) | <(?!/)
    )++
"""
_FIRST_WORD = r"\s{0,16}+(?:[^\s\\]++|\\{1,15}+(?![nr]))++"
_QUERY_VALUE = r"[^\r\n&\"'\\]++"
_HEADER_VALUE = r"(?:[^\r\n\"'\\]|(?<==)\"[^\"\r\n]{0,4096}+\")++"
_VALUE_END = r"(?=[\s,;)\]}\\\"']|\Z)"
_WORD = r"[A-Za-z][a-z]{0,14}+"
_PROSE = rf"\[?{_WORD}(?:,? (?:{_WORD}|[A-Z]{{1,5}}+|\d{{1,3}}+)[.,:;!?']?(?![\w=+/-])|[.!?](?!\S))"
_PASSPHRASE = rf"{_WORD}(?: [^\s\\#:=\"']++(?![:=])){{1,11}}+"
# A string that holds only a scheme and a variable, and a variable that is named for the secret that it holds.
_SCHEME = r"(?:(?:Bearer|Basic|Token)[ ])"
_VARIABLE = r"\{[A-Za-z_][\w.]{0,64}+\}"
_TEMPLATE = rf"(?:f{QUOTE}{_SCHEME}?{_VARIABLE}|(?:{QUOTE}|`)(?:{_SCHEME}?\${_VARIABLE}|{_SCHEME}))(?:{QUOTE}|`)"
_SECRETS_NAME = (
    r"(?:(?:[a-z]{1,16}+[_.]){1,4}(?:key|token|password|secret)|key|token"
    rf"|(?:[A-Z]{{1,16}}+_){{1,4}}(?:KEY|TOKEN|PASSWORD|SECRET)|{SECRETS_TYPE})"
)
_END_OF_ARGUMENT = rf",(?:[ ]|{LINE_BREAK}|\Z)|\)|[ ]?\}}|[ ]\|[ ]"
_NO_VALUE = rf"""(?x)
    (?: None | null | nil | undefined | [Tt]rue | [Ff]alse | str | bytes | int | bool | [Ss]tring | SecretStr
      | \[\] | \{{\}} | \$[A-Z_]{{2,64}}+ | \$\{{[A-Za-z_.]{{1,64}}+\}} | \$?\{{\{{[ ]?[A-Za-z_. ]{{1,64}}+\}}\}}
      | \{{[a-z_.]{{0,32}}(?:key|token|password|secret)\}}
      | \? | \$\d{{1,2}}+ | %s | %\([a-z_]{{1,64}}+\)s | :[a-z_]{{0,32}}(?:key|token|password|secret)  # in SQL
      | &str | {GENERIC_TYPE}\[[A-Za-z_.\[]{{1,64}}+ | {_TEMPLATE} | {_SECRETS_NAME} (?={_END_OF_ARGUMENT})
      | (?:self|this|cls|args|config|settings|os|process|request|req|response|user)\.[A-Za-z_.]{{1,64}}+
    ) {_VALUE_END}
"""
_ARGUMENTS = r"\((?:\)(?!\w)|[A-Za-z_.]{1,64}+(?:[,=(\[]|\)(?!\w))|\d{1,4}+[,)](?!\w)|[\s\"'\\*\[{]|f[\"'])"
_SUBSCRIPT = r"\[[\w\"'\\:-]{1,64}+\](?!\w)"
_CALL = rf"(?:await |new )?[A-Za-z_][A-Za-z_.]{{0,64}}+(?:{_ARGUMENTS}|{_SUBSCRIPT})"
_BLOCK = rf"[|>][+-]?\d?[ \t]*+{LINE_BREAK}{{1,4}}(?P<indent>[ \t]++)"
_OWN_LINE = rf"{LINE_BREAK}(?P<indent>[ \t]*+)(?:- )?(?P<value>[^\s\\]{{1,8192}}+)(?<!:)[ \t]*+(?={LINE_BREAK}|\Z)"
_STATEMENTS = ("pass", "return", "break", "continue", "raise", "...")
# Keys that are also everyday words, so that what follows them may be the rest of a sentence.
_EVERYDAY_KEY = r"(?i)(?:token|secret|authorization|cookie|credential|\w+ key)s?"
_SCHEMES = ("basic ", "bearer ", "token ", "digest ", "negotiate ", "bot ", "key ")


class Found(NamedTuple):
    """A secret's place in a text, and what replaces it. That keeps any quotes, so that JSON still parses."""

    start: int
    end: int
    mask: str


class Values:
    """Reads values in one text."""

    def __init__(self, text: str) -> None:
        self._text = text
        # What the last search for a closing bracket saw, so that no text is searched twice.
        self._closing_brackets: dict[int, int] = {}
        self._brackets_known_until = 0

    def assigned(self, at: int, key: str, key_start: int, key_quote: str, separator: str) -> Found | None:
        """The value that starts at `at`, unless it is code or prose."""
        if key_quote:
            if self._match(_NO_VALUE, at) or self._match(_CALL, at):
                return None
            return self.plain(at, key, key_quote)
        if self._match(_END_OF_STRING, at) or self._is_code(at, key, separator):
            return None
        if separator.strip() == ":":
            if compiled(_EVERYDAY_KEY).fullmatch(key) and self._is_prose(at):
                return None
            if self._match(_BLOCK, at):
                return self._block(at)
            line = compiled(_LINE_START).search(self._text, max(key_start - 80, 0), key_start)
            if self._match(LINE_BREAK, at):
                return self._on_own_lines(at, line)
            if line and "pass" in key.lower() and (words := self._match(_PASSPHRASE, at)):
                return Found(at, words.end(), MASK)
        return self.plain(at, key, "")

    def named(self, at: int, key_quote: str) -> Found | None:
        """What follows `value:`, after a `name:` that is secret."""
        if self._match(_BLOCK, at):
            return self._block(at)
        return self.plain(at, "value", key_quote)

    def in_sentence(self, at: int) -> Found | None:
        """What follows "the password is", if it is no word."""
        word = self._match(r"[^\s\\]{1,200}+", at)
        if word is None or not _looks_random(word[0]):
            return None
        return self.plain(at, "", "")

    def last_argument(self, at: int) -> Found | None:
        """A string that ends a call, as in `getenv("TOKEN", "...")`, if it is no word."""
        argument = self._match(rf"{QUOTE}([^\s\"'\\]{{1,8192}}+){QUOTE}\)", at)
        if argument is None or not _looks_random(argument[1]):
            return None
        return Found(*argument.span(1), MASK)

    def plain(self, at: int, key: str, key_quote: str) -> Found | None:
        """Whatever starts at `at`: in quotes, in brackets or bare."""
        text = self._text
        if opening := self._match(_OPENING_QUOTE, at):
            return self._quoted(opening, is_json=bool(key_quote))
        mask = f"{key_quote}{MASK}{key_quote}"
        if text.startswith(MASK, at):
            return None
        if text.startswith(("{", "["), at):
            if not self._match(_OPEN_TO_END_OF_LINE, at) and (end := self._closing_bracket(at)):
                rest = self._match(rf"(?=\w){_UNQUOTED_JSON}", end)  # the brackets were part of a password
                return Found(at, rest.end() if rest else end, mask)
            if self._match(rf"[\[{{ ]{{1,16}}+{QUOTE}", at):  # JSON that was cut off
                return self._found(_LINE, at, mask)
        if key_quote:
            return self._found(_UNQUOTED_JSON, at, mask)
        if not key.lower().endswith(("authorization", "cookie")):
            return self._found(_BARE, at, mask)
        if text[at - 1] == "=":
            return self._found(_QUERY_VALUE, at, mask)
        return self._found(_HEADER_VALUE, at, mask)

    def _match(self, pattern: str, at: int) -> re.Match[str] | None:
        return compiled(pattern).match(self._text, at)

    def _found(self, pattern: str, at: int, mask: str = MASK) -> Found | None:
        if value := self._match(pattern, at):
            return Found(at, value.end(), mask)
        return None

    def _is_code(self, at: int, key: str, separator: str) -> bool:
        if self._match(_NO_VALUE, at):
            return True
        if separator == "=" and key.isupper():  # an environment variable
            return False
        if self._match(_CALL, at):
            return True
        name = self._match(rf"[a-z_.]{{1,64}}+{_VALUE_END}", at)
        if name is None or "=" not in separator:
            return False
        is_passed_on = name[0] == key and self._text.startswith((",", ")"), name.end())
        is_spaced = separator != "="
        return is_passed_on or key.endswith(f".{name[0]}") or (is_spaced and "token" in key and "token" in name[0])

    def _is_prose(self, at: int) -> bool:
        return bool(self._match(_PROSE, at)) and not self._text[at : at + 16].lower().startswith(_SCHEMES)

    def _block(self, at: int) -> Found | None:
        """A YAML block: the lines that are indented as far as its first."""
        header = self._match(_BLOCK, at)
        assert header is not None
        start = end = position = header.end()
        while line := self._match(_LINE, position):
            end = line.end()
            gap = self._match(rf"{LINE_BREAK}++([ \t]++)", end)
            if gap is None or len(gap[1]) < len(header["indent"]):
                break
            position = gap.end()
        if end == start:
            return None
        return Found(start, end, MASK)

    def _on_own_lines(self, at: int, key_line: re.Match[str] | None) -> Found | None:
        """Values beneath their key, one word on each line."""
        found = None
        while line := self._match(_OWN_LINE, at):
            value = line["value"]
            is_nested = key_line is not None and len(line["indent"]) > len(key_line["indent"])
            is_code = value in _STATEMENTS or self._match(_CALL, line.start("value"))
            if is_code or not (is_nested or (found is None and _looks_random(value))):
                break
            found = Found(found.start if found else line.start("value"), line.end("value"), MASK)
            at = line.end()
        return found

    def _quoted(self, opening: re.Match[str], *, is_json: bool) -> Found | None:
        text = self._text
        start = opening.end()
        quote = opening[1] + opening[2]
        if text.startswith(quote * 2, start):
            start += len(quote) * 2
            end = text.find(quote * 3, start, start + _MAX_LENGTH)
        else:
            end = self._closing_quote(start, len(opening[1]), opening[2])
        if end == start:
            return None
        if end > 0:
            return Found(start, end, MASK)
        # It is never closed. What follows is the user's text, unless this is JSON that was cut off.
        if is_json:
            return self._found(_LINE, start)
        return self._found(_FIRST_WORD, start)

    def _closing_quote(self, at: int, escapes: int, quote: str) -> int:
        """Where a quoted value ends, or -1. It goes on to another line only if that is one word, as in a wrapped key.

        `escapes` is the number of backslashes before its opening quote. In JSON within JSON, each level doubles the
        backslashes and adds one before a quote.
        """
        for found in compiled(_QUOTE_OR_BREAK).finditer(self._text, at, at + _MAX_LENGTH):
            if found[2] == quote and len(found[1]) % (2 * escapes + 2) == escapes:
                if self._match(r"\w", found.end()):  # this one opens something else, or is an apostrophe
                    break
                return found.end() - 1 - escapes
            if found[0] == "\n":
                lines = self._match(_WRAPPED_LINES, found.start())
                if lines and self._text.startswith("\\" * escapes + quote, lines.end()):
                    return lines.end()
                break
        return -1

    def _closing_bracket(self, at: int) -> int | None:
        """The position after the bracket that closes the one at `at`."""
        if at >= self._brackets_known_until:
            self._pair_brackets(at)
        return self._closing_brackets.get(at)

    def _pair_brackets(self, at: int) -> None:
        self._closing_brackets = {}
        limit = at + _MAX_LENGTH
        opened = []
        while found := compiled(_QUOTE_OR_BRACKET).search(self._text, at, limit):
            at = found.end()
            if found[2]:
                if (end := self._closing_quote(at, len(found[1]), found[2])) >= 0:
                    at = end + len(found[0])
            elif found[0] in "[{":
                opened.append(found.start())
            elif found[0] in "]}":
                self._closing_brackets[opened.pop()] = at
                if not opened:
                    limit = at
        self._brackets_known_until = limit


def _looks_random(value: str) -> bool:
    """Whether a word is of some length, and has both letters and digits."""
    has_both = compiled("[A-Za-z]").search(value) and compiled(r"\d").search(value)
    return len(value) >= 6 and bool(has_both)
