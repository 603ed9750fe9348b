"""Which keys name a secret."""

import functools
import re
from collections.abc import Iterable

MAX_KEY_LENGTH = 128

# Each secret key holds one of these, in lower case.
HINTS = ("pass", "pwd", "secret", "authorization", "cookie", "credential", "key", "token", "jwt", "honeycomb")

_VARIABLE = re.compile("[A-Z0-9](?<!PRIMARY)(?<!FOREIGN)(?<!CACHE)(?<!SORT)(?<!PUBLIC)_(KEY|PASS)$")
_WORD = re.compile("[A-Z]+(?![a-z])|[A-Z]?[a-z]+|[0-9]+")
_SECRET = re.compile(
    r"""
    passw(or)?d | passphrase | secret(?!ar) | authorization | cookie | credential | honeycomb_team
    | (api|private|access|signing|encryption|subscription|license|account)_?keys?(_|$)
    | (^|_)(pwd|jwt)(_\d+)?$
    # `token`, but not a count of them, nor a latency such as `time_to_first_token`
    | (?<!first_)(?<!per_)(?<!output_)(?<!input_)token(_value|_\d+)?$
    | (access|refresh|auth|api|bearer|session|id)_?tokens$
    """,
    re.VERBOSE,
)


def _words(key: str) -> str:
    return "_".join(_WORD.findall(key[-MAX_KEY_LENGTH:])).lower()


class SecretKeys:
    def __init__(self, more: Iterable[str]) -> None:
        given = list(more)
        self._more = {key.lower() for key in given}
        # The user's key, in any spelling, as whole words of a longer one.
        letters = ("_?".join(_words(key).replace("_", "")) for key in given if key.isascii() and _words(key))
        self._own = re.compile(f"(^|_)({'|'.join(letters) or '(?!)'})(_|$)")
        self.hints = (
            *HINTS,
            *(max(_words(key).split("_"), key=len) if key.isascii() else key.lower() for key in given),
        )
        self.hints = tuple(filter(None, self.hints))
        self._cached = functools.lru_cache(4096)(self._is_secret)

    def __contains__(self, key: str) -> bool:
        return self._cached(key[-MAX_KEY_LENGTH:])

    def _is_secret(self, key: str) -> bool:
        words = _words(key)
        if key.endswith(("Error", "Exception")):
            return False
        return (
            bool(_VARIABLE.search(key) or _SECRET.search(words) or self._own.search(words)) or key.lower() in self._more
        )
