"""Masks secrets that are known by their shape, such as a vendor's key prefix.

No pattern can go over the same text twice, so time stays linear in the length.
"""

import functools
import re

MASK = "[REDACTED]"

_START = r"(?:(?<![\w-])|(?<=\\[nrt]))"
_REST = r"[A-Za-z0-9_-]"
_WORD_END = r"(?![\w~+/=-]|\.\w)"
_BEARER_VALUE = rf" {{0,4}}+(?!(?i:tokens?|auth|authentication|scheme|header|of){_WORD_END})[\w.~+/=-]++"

# Pairs of a hint and a pattern. Every match holds the hint, in lower case, and looking for that is many times faster.
_SHAPES = [
    ("://", r"(?<=://)(?:[^/\s\"'<>\\?]{1,512}|[\w.-]{1,64}+:(?!\d++[/?#])[^\s\"'<>\\@]{1,128}+)(?=@)"),
    ("sig", r"(?:(?<=[?&]sig=)|(?<=\Asig=)|(?<=(?i:[?&-]signature=)))[^&\s\"'\\]++"),
    ("key=", r"(?:(?<=[?&]key=)|(?<=\Akey=))[^&\s\"'\\]++"),
    (
        "bearer",
        rf"(?:(?<=Bearer )|(?<=BEARER )|(?<=(?i:bearer%20))|(?<=bearer )(?![a-z]{{1,15}}+{_WORD_END})){_BEARER_VALUE}",
    ),
    ("sk-", rf"(?:{_START}sk-|sk-(?=(?:proj|ant)-{_REST}{{0,24}}[A-Z])){_REST}{{16,}}+"),
    ("k_live_", rf"{_START}[sr]k_live_[A-Za-z0-9]{{10,}}+"),
    ("k_test_", rf"{_START}[sr]k_test_[A-Za-z0-9]{{10,}}+"),
    ("akia", r"AKIA[0-9A-Z]{16}"),
    ("asia", r"ASIA[0-9A-Z]{16}"),
    ("aiza", rf"AIza{_REST}{{30,}}+"),
    ("ya29.", r"ya29\.[\w-]{16,}+"),
    ("_", r"(?:gh[pousr]|github_pat|gsk|lsv2_[ps][tk]|glc|glsa|hc[a-z]i[kc])_[A-Za-z0-9]{20}[A-Za-z0-9_=]*+"),
    ("hf_", rf"{_START}hf_[A-Za-z0-9]{{30,}}+"),
    ("xox", r"xox[abeprs]-[A-Za-z0-9-]{10,}+"),
    ("glpat-", rf"glpat-{_REST}{{16,}}+"),
    ("xai-", r"xai-[A-Za-z0-9]{30,}+"),
    ("pplx-", r"pplx-[A-Za-z0-9]{30,}+"),
    ("eyj", rf"{_START}eyJ{_REST}{{5,}}+\.{_REST}{{5,}}+\.{_REST}*+"),
    (
        "private key",
        r"-----BEGIN [A-Z ]{0,20}PRIVATE KEY-----[^\"']*?(?:-----END [A-Z ]{0,20}PRIVATE KEY-----|(?=[\"'])|\Z)",
    ),
]
_compiled = functools.cache(re.compile)  # most are never needed


def mask_shapes(text: str, lowered: str) -> str:
    for hint, pattern in _SHAPES:
        if hint in lowered:
            text = _compiled(pattern).sub(MASK, text)
    return text
