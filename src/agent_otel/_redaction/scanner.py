"""Tells the few texts that may hold a secret from the many that cannot, in one pass over each."""

import functools
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence

from agent_otel._redaction import native
from agent_otel._redaction.hints import hints_in
from agent_otel._redaction.media import SLICE, media_in, one_byte_each
from agent_otel._redaction.shapes import compiled
from agent_otel._redaction.signs import MAX_BEFORE, Sign, signs_for

_MIN_NATIVE_LENGTH = 2048  # for less, it is not worth letting go of the GIL
_MAX_SHORT_LENGTH = 48  # up to this, one pattern finds that there is no hint sooner than a search for each
_GROUP_BYTES = 2**20
_MEDIA_EDGE = 32  # of a piece of media, what a sign may need: it could be a long token


class Scanner:
    """Looks for signs: with Hyperscan where that is installed and the text is long, and otherwise in Python."""

    def __init__(self, user_hints: Sequence[str]) -> None:
        self._has_foreign_hints = not all(hint.isascii() for hint in user_hints)
        self._signs = signs_for(hint for hint in user_hints if hint.isascii())
        self._by_hint = defaultdict[str, list[Sign]](list)
        for sign in self._signs:
            for hint in sign.hints:
                self._by_hint[hint].append(sign)
        self._hints = tuple(self._by_hint)

    @functools.cached_property
    def _any_hint(self) -> re.Pattern[str]:
        return re.compile("|".join(map(re.escape, self._hints)))

    def is_suspect(self, text: str) -> bool:
        if len(text) < _MIN_NATIVE_LENGTH:
            return self._may_have_foreign_hint(text) or self._has_sign(text)
        return not self.clean_among([text])

    def clean_among(self, texts: Sequence[str]) -> list[str]:
        """Those that have no sign. Many are scanned at once: each scan may have to wait to get the GIL back."""
        clean = []
        for group in _groups(texts):
            verdicts: Sequence[bool] = ()
            length = sum(map(len, group))
            if length >= _MIN_NATIVE_LENGTH and (database := native.database_for(self._signs, length)):
                verdicts = database.scan([_scannable(text) for text in group])
            verdicts = [*verdicts, *map(self._has_sign, group[len(verdicts) :])]
            clean += [text for text, has_sign in zip(group, verdicts, strict=True) if not has_sign]
        if self._has_foreign_hints:
            return [text for text in clean if not self._may_have_foreign_hint(text)]
        return clean

    def _may_have_foreign_hint(self, text: str) -> bool:
        """No sign stands for a user's key that is not ASCII."""
        return self._has_foreign_hints and (not text.isascii() or "\\u" in text)

    def _has_sign(self, text: str) -> bool:
        if len(text) <= _MAX_SHORT_LENGTH and text.isascii() and not self._any_hint.search(text.lower()):
            return False
        for position, hint in hints_in(text, self._hints):
            for before, _, after in self._by_hint[hint]:
                if not compiled(after, re.IGNORECASE).match(text, position + len(hint)):
                    continue
                start = max(position - MAX_BEFORE, 0)
                if not before or compiled(rf"{before}\Z", re.IGNORECASE).search(text, start, position):
                    return True
        return False


def _groups(texts: Sequence[str]) -> Iterator[list[str]]:
    group = []
    length = 0
    for text in texts:
        group.append(text)
        length += len(text)
        if length >= _GROUP_BYTES:
            yield group
            group = []
            length = 0
    if group:
        yield group


def _scannable(text: str) -> bytes:
    """The text as Hyperscan reads it. Media is left out of a long one; in a short one, finding it costs more."""
    if len(text) <= SLICE:
        return one_byte_each(text)
    kept = []
    start = 0
    for media_start, media_end in media_in(text):
        if media_end - media_start > _MEDIA_EDGE:
            kept.append((start, media_start + _MEDIA_EDGE))
            start = media_end
    kept.append((start, len(text)))
    slices = (text[at : min(at + SLICE, end)] for start, end in kept for at in range(start, end, SLICE))
    return b"".join([one_byte_each(piece) for piece in slices])
