"""Writes and reads audit records as the lines of a JSON Lines file."""

import codecs
import io
import os
import re
from collections.abc import Iterator
from typing import Any, BinaryIO

from agent_otel._audit.records import Stored

MAX_LINE_BYTES = 64 * 2**20
_OPENING = '{"header":'
_LINE = re.compile(
    r'\{"header":(\{[^{}]*\}),"hash":"([0-9a-f]{64})","signature":(?:null|"([\w+/=]+)"),"body":(?:null|(\{.*\}))\}',
    re.ASCII,
)


def to_line(record: Stored) -> str:
    signature = "null" if record.signature is None else f'"{record.signature}"'
    return (
        f'{_OPENING}{record.header},"hash":"{record.hash}","signature":{signature},"body":{record.body or "null"}}}\n'
    )


def from_line(line: str) -> Stored | None:
    found = _LINE.fullmatch(line.strip("\ufeff\r\n"))
    return Stored(*found.groups()) if found else None


def is_torn(line: str) -> bool:
    """Whether a line is a record that a crash left half written. A power cut may leave zeros."""
    start = line.strip("\ufeff\0")[: len(_OPENING)]
    return not line.endswith("\n") and _OPENING.startswith(start) and from_line(line) is None


def is_utf_16(file: BinaryIO) -> bool:
    return os.pread(file.fileno(), 2, 0) in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)


def last_line(file: BinaryIO, end: int) -> tuple[int, str]:
    """The offset and text of the last line before `end` that is not blank."""
    length = 4096
    while True:
        start = max(end - length, 0)
        chunk = os.pread(file.fileno(), end - start, start)
        offset = chunk.rstrip(b"\r\n").rfind(b"\n") + 1
        if offset or not start or length >= MAX_LINE_BYTES:
            return start + offset, chunk[offset:].decode(errors="replace")
        length *= 4


class _PrefixReader(io.RawIOBase):
    """Reads only the first `size` bytes of a file that may be growing."""

    def __init__(self, file: BinaryIO, size: int) -> None:
        self._descriptor = file.fileno()
        self._size = size
        self.offset = 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = os.pread(self._descriptor, min(len(buffer), self._size - self.offset), self.offset)
        buffer[: len(data)] = data
        self.offset += len(data)
        return len(data)


class FileSnapshot:
    """A `Snapshot` of a chain in a file, up to the size that the file had when this was made."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self.size = os.fstat(file.fileno()).st_size
        self.torn_bytes = 0
        self._reader = _PrefixReader(file, self.size)

    @property
    def done(self) -> int:
        return self._reader.offset

    def is_numbered(self, sequence: int) -> bool:
        return True

    def lines(self) -> Iterator[str]:
        self._reader = _PrefixReader(self._file, self.size)
        encoding = "utf-8-sig"
        if is_utf_16(self._file):
            encoding = "utf-16"
        with io.TextIOWrapper(io.BufferedReader(self._reader, 2**18), encoding, "replace", newline="\n") as text:
            while line := text.readline(MAX_LINE_BYTES):
                yield line

    def records(self, holding: str = "") -> Iterator[Stored | None]:
        for line in self.lines():
            if holding in line and line.strip("\r\n"):
                if (record := from_line(line)) is None and len(line) < MAX_LINE_BYTES and is_torn(line):
                    self.torn_bytes = len(line)
                else:
                    yield record
