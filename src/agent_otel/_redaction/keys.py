"""Decides which keys name a secret."""

import functools
import re
from collections.abc import Iterable

MAX_KEY_LENGTH = 128

# Each secret key holds one of these, in lower case.
HINTS = ("pass", "pwd", "secret", "authorization", "cookie", "credential", "key", "token", "jwt", "honeycomb")

_NEVER = "(?!)"  # a pattern that matches nothing
_VARIABLE = re.compile("[A-Z0-9](?<!PRIMARY)(?<!FOREIGN)(?<!CACHE)(?<!SORT)(?<!PUBLIC)_(KEY|PASS)$")
_WORD = re.compile("[A-Z]+(?![a-z])|[A-Z]?[a-z]+|[0-9]+")
_SPACED = re.compile("[a-z]+ (keys?|tokens)", re.IGNORECASE)
KINDS_OF_KEY = "api|private|access|signing|encryption|subscription|license|account|master|openai|anthropic|stripe"
KINDS_OF_PASS = "db|smtp|mail|user|admin|root"
_SECRET = re.compile(
    rf"""
    passw(or)?d | passphrase | secret(?!ar) | authorization | cookie | credential | honeycomb_team
    | ({KINDS_OF_KEY})_?keys?(_|$) | ({KINDS_OF_PASS})_?pass$
    | (^|_)(pwd|jwt)(_\d+)?$
    # `token`, but not a count of them, nor a latency such as `time_to_first_token`
    | (?<!first_)(?<!per_)(?<!output_)(?<!input_)token(_value|_\d+)?$
    | (access|refresh|auth|api|bearer|session|id)_?tokens$
    """,
    re.VERBOSE,
)


def _words(key: str) -> str:
    """A key in snake case, whatever its spelling: `apiKey` and `API-KEY` both give `api_key`."""
    return "_".join(_WORD.findall(key[-MAX_KEY_LENGTH:])).lower()


class SecretKeys:
    """The keys whose values are secret, for use with `in`: the built-in patterns, and the user's own keys."""

    def __init__(self, user_keys: Iterable[str]) -> None:
        self._user_keys: set[str] = set()
        user_patterns = []
        hints = []
        for key in user_keys:
            self._user_keys.add(key.lower())
            if not key.isascii():
                hints.append(key.replace("İ", "i").lower()[:MAX_KEY_LENGTH])
            elif words := _words(key):
                hints.append(max(words.split("_"), key=len))
                user_patterns.append("_?".join(words.replace("_", "")))
        self.user_hints = tuple(hints)
        # A user's key matches in any spelling, and as whole words of a longer key.
        self._user_pattern = re.compile(f"(^|_)({'|'.join(user_patterns) or _NEVER})(_|$)")
        self._cached = functools.lru_cache(4096)(self._is_secret)

    def __contains__(self, key: str) -> bool:
        return self._cached(key[-MAX_KEY_LENGTH:])

    def is_users(self, key: str) -> bool:
        if not self._user_keys:
            return False
        return key.lower() in self._user_keys or self._user_pattern.search(_words(key)) is not None

    def is_spaced_key(self, words: str) -> bool:
        """Whether two words make a secret key together, as `API key` does and `password reset` does not."""
        if _SPACED.fullmatch(words):
            return words in self
        return self.is_users(words) and not self.is_users(words.partition(" ")[0])

    def _is_secret(self, key: str) -> bool:
        if key.endswith(("Error", "Exception")):
            return False
        return bool(_VARIABLE.search(key) or _SECRET.search(_words(key))) or self.is_users(key)
