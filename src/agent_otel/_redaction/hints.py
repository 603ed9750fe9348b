"""Finds hints: the short words at which a secret can be. Every rule starts at one, so none searches a text itself."""

from collections.abc import Iterator, Sequence

from agent_otel._redaction.media import SLICE, media_in

_OVERLAP = 128  # no hint is longer


def hints_in(text: str, hints: Sequence[str]) -> Iterator[tuple[int, str]]:
    """The position of each of these lower-case words, in any case, in order. Media is passed over."""
    start = 0
    for media_start, media_end in media_in(text):
        yield from _between(text, hints, start, media_start + 1)  # a long token can look like media
        start = max(media_end, media_start + 1)
    yield from _between(text, hints, start, len(text))


def _between(text: str, hints: Sequence[str], start: int, end: int) -> Iterator[tuple[int, str]]:
    for at in range(start, end, SLICE):
        length = min(SLICE, end - at)
        # The dotted I is the one letter whose lower case is longer, which would shift every position after it.
        lowered = text[at : at + length + _OVERLAP].replace("İ", "i").lower()
        found = []
        for hint in [hint for hint in hints if hint in lowered]:
            position = lowered.find(hint)
            while 0 <= position < length:
                found.append((at + position, hint))
                position = lowered.find(hint, position + 1)
        yield from sorted(found)
