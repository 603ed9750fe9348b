"""Folds the ids and numbers in an error's message, so that repeats of one error fall together."""

import re

_MAX_LENGTH = 1000
_VARYING = re.compile(
    r"(?P<id>\b[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}\b|\b0x[0-9a-f]+|(?<![a-z0-9])(?=[a-z]*\d)(?=\d*[a-z])[a-z0-9]{8,})"
    r"|\d+(?:[.,:]\d+)*",
    re.IGNORECASE,
)
_STATUS_CODE = re.compile(r"[345]\d\d")
_BEFORE_STATUS = re.compile(
    r"(status|code|error|http(/[\d.]+)?|returned|response|responded|answered|failed with|got|received)"
    r"(\W{1,4}(with|was|of|a|an))?\W{0,4}$",
    re.IGNORECASE,
)
_AFTER_STATUS = re.compile(
    r"\W{1,3}(bad |unauthori|payment|forbidden|not found|method not|request (time|entity)|conflict|gone|unprocessable"
    r"|too many|internal|service unav|unavailable|gateway|overloaded|client error|server error|error|status|response"
    r"|rate.?limit|resource.exhausted|invalid.argument|permission.denied|from )",
    re.IGNORECASE,
)
_UNIT = re.compile(r" ?(m?s|sec\w*|[kmg]?b|bytes|tokens|rows|items|results|char\w*)\b", re.IGNORECASE)


def pattern_of(message: str) -> str:
    """An HTTP status code stays, since a 401 and a 429 have different cures."""
    return _VARYING.sub(_folded, message[:_MAX_LENGTH])


def _folded(found: re.Match[str]) -> str:
    if found["id"]:
        return "<id>"
    if _STATUS_CODE.fullmatch(found[0]) and _is_status_code(found.string, *found.span()):
        return found[0]
    return "<n>"


def _is_status_code(text: str, start: int, end: int) -> bool:
    if _UNIT.match(text, end):
        return False
    return start == 0 or bool(_BEFORE_STATUS.search(text[max(start - 30, 0) : start]) or _AFTER_STATUS.match(text, end))
