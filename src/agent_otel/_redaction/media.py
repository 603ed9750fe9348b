"""Finds base64 media in text, so that it is neither searched for secrets nor altered.

Providers put it under many keys, so it is known by its form: a long run of one base64 alphabet, or a data URL's data.
"""

import string
from collections.abc import Iterator

SLICE = 65_536  # characters that one call into C may work on, since it holds the GIL meanwhile

_MIN_LENGTH = 256
_DATA_URL = ";base64,"
_ALPHABETS = (string.ascii_letters + string.digits + "+/-_").encode()
_MARKS = bytes(ord("#") if code in _ALPHABETS else ord(" ") for code in range(256))
_LONG_RUN = b"#" * _MIN_LENGTH
_LINE_LENGTHS = (64, 76)  # at which encoders wrap


def one_byte_each(text: str) -> bytes:
    """The text as ASCII, with `?` for any other character, so that positions stay the same."""
    return text.encode("ascii", "replace")


def media_in(text: str) -> Iterator[tuple[int, int]]:
    """The start and end of each piece of media, in order."""
    if len(text) < _MIN_LENGTH and _DATA_URL not in text:
        return
    slices = range(0, len(text), SLICE)
    marks = b"".join([one_byte_each(text[at : at + SLICE]).translate(_MARKS) for at in slices])
    end = 0
    for at in slices:
        starts = [found + len(_DATA_URL) for found in _each(text, _DATA_URL, at)]
        position = max(at, end)
        while (found := marks.find(_LONG_RUN, position, at + SLICE + _MIN_LENGTH - 1)) >= 0:
            starts.append(found)
            position = _end_of_run(marks, found)
        for start in sorted(starts):
            if start < end:
                continue
            end = _end_of_run(marks, start)
            if text.endswith(_DATA_URL, 0, start):
                end = _end_of_lines(text, marks, start, end)
                yield start, end
            elif _is_base64(text[start : min(end, start + SLICE)]):
                yield start, end


def _each(text: str, wanted: str, at: int) -> Iterator[int]:
    end = at + SLICE + len(wanted) - 1
    while (at := text.find(wanted, at, end)) >= 0:
        yield at
        at += len(wanted)


def _end_of_run(marks: bytes, start: int) -> int:
    end = marks.find(b" ", start)
    if end < 0:
        return len(marks)
    return end


def _end_of_lines(text: str, marks: bytes, start: int, end: int) -> int:
    """Where data ends whose first line is from `start` to `end`. It goes on after each line that is full."""
    while end - start in _LINE_LENGTHS:
        line_break = next((it for it in ("\n", "\r\n", "\\n", "\\r\\n") if text.startswith(it, end)), None)
        if line_break is None:
            break
        start = end + len(line_break)
        end = _end_of_run(marks, start)
    return end


def _is_base64(run: str) -> bool:
    """A long path mixes the two alphabets, and a long word has no capitals."""
    mixes_alphabets = "/" in run and ("-" in run or "_" in run)
    return not mixes_alphabets and not run.islower()
