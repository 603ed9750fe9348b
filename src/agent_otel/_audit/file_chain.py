"""A chain in a JSON Lines file, which processes take turns to append to."""

import contextlib
import os
import shutil
import time
from collections.abc import Callable, Iterator
from typing import IO, BinaryIO

from agent_otel._audit import json_lines
from agent_otel._audit.records import GAP, AuditError, Draft, Head, NoChainError, Sign, Stored, draft, head_of, linked
from agent_otel._config.files import create_private, has_file_locks
from agent_otel._runtime import log

_POLL_SECONDS = 0.005
_POSIX_CALLS = ("pread", "pwrite", "ftruncate", "fchown")
_OPENING_BYTES = 256  # identify a chain: they lie in the first header, which has a random id and is never purged


class FileChain:
    """A `Chain` in a file. Each append holds the file's lock, and ends with an `fsync`."""

    def __init__(self, path: str, busy_seconds: float) -> None:
        if not has_file_locks() or not all(hasattr(os, name) for name in _POSIX_CALLS):
            raise AuditError("a chain in a file needs POSIX file locks, which this system lacks: use PostgreSQL here")
        self.where = path
        self._busy_seconds = busy_seconds
        self._opening: bytes | None = None  # of the chain to which this process last added

    def append(self, drafts: list[Draft], sign: Sign | None) -> Head:
        with self._as_audit_errors():
            if create_private(self.where):
                _sync_folder(self.where)
            with self._locked("r+b") as file:
                head = self._append(file, drafts, sign)
                if os.fstat(file.fileno()).st_nlink == 0 and not self._is_at_path(file):
                    raise AuditError(f"{self.where} was deleted while it was written")
                self._warn_if_another_chain(file)
        return head

    def last(self) -> Stored | None:
        with self._as_audit_errors(), self._locked("rb") as file:
            if not json_lines.is_utf_16(file):
                return self._tail(file)[0]
            last = None
            for record in json_lines.FileSnapshot(file).records():
                last = record or Stored("", "", None, None)
            return last

    @contextlib.contextmanager
    def reading(self) -> Iterator[json_lines.FileSnapshot]:
        with self._as_audit_errors():
            with self._locked("rb") as locked:  # just long enough to find a size at which no write is half done
                file = os.fdopen(os.dup(locked.fileno()), "rb")
                snapshot = json_lines.FileSnapshot(file)
            with file:
                yield snapshot

    def purge(self, matches: Callable[[Stored], bool], note: Callable[[int], Draft], sign: Sign | None) -> int:
        path = os.path.realpath(self.where)
        count = 0
        with self._as_audit_errors(), self._locked("r+b") as old, _replacing(path) as new:
            for line in json_lines.FileSnapshot(old).lines():
                if (record := json_lines.from_line(line)) is not None and matches(record):
                    line = json_lines.to_line(record._replace(body=None))
                    count = count + 1
                new.write(line.encode())
            new.flush()
            self._append(new, [note(count)], sign)
        return count

    def close(self) -> None:
        pass

    def _is_at_path(self, file: IO[bytes]) -> bool:
        try:
            return os.path.samestat(os.fstat(file.fileno()), os.stat(self.where))
        except FileNotFoundError:
            return False

    def _warn_if_another_chain(self, file: BinaryIO) -> None:
        opening = os.pread(file.fileno(), _OPENING_BYTES, 0)
        if self._opening not in (None, opening):
            log.warn(f"the audit chain {self.where} was deleted or replaced: records go on there, in another chain")
        self._opening = opening

    def _append(self, file: BinaryIO, drafts: list[Draft], sign: Sign | None) -> Head:
        if json_lines.is_utf_16(file):
            raise AuditError(f"{self.where} was saved as UTF-16: save it as UTF-8 to add to it")
        descriptor = file.fileno()
        last, end = self._tail(file)
        if torn := os.pread(descriptor, json_lines.MAX_LINE_BYTES, end):
            drafts = [draft(GAP, {"reason": "half_written", "bytes": len(torn)}), *drafts]
        records = linked(drafts, last, time.time_ns(), sign)
        lacks_newline = last is not None and os.pread(descriptor, 1, end - 1) != b"\n"
        data = b"\n" * lacks_newline + "".join(map(json_lines.to_line, records)).encode()
        try:
            written = 0
            while written < len(data):
                written += os.pwrite(descriptor, data[written:], end + written)
            os.ftruncate(descriptor, end + written)
            os.fsync(descriptor)
        except OSError:
            os.ftruncate(descriptor, end)  # so that the retry adds nothing twice
            os.pwrite(descriptor, torn, end)
            raise
        return head_of(records[-1])

    def _tail(self, file: BinaryIO) -> tuple[Stored | None, int]:
        """The last complete record, and the offset at which the complete lines end."""
        end = os.fstat(file.fileno()).st_size
        start, line = json_lines.last_line(file, end)
        if line.strip("\ufeff") and json_lines.is_torn(line):
            end = start
            line = json_lines.last_line(file, start)[1]
        if not line.strip("\ufeff\r\n"):
            return None, end
        if (record := json_lines.from_line(line)) is None:
            raise AuditError(f"{self.where} does not end in an audit record: it is damaged, or some other file")
        return record, end

    @contextlib.contextmanager
    def _locked(self, mode: str) -> Iterator[BinaryIO]:
        import fcntl

        deadline = time.monotonic() + self._busy_seconds
        while True:
            with open(self.where, mode, buffering=0) as file:
                try:
                    fcntl.flock(file, (fcntl.LOCK_SH if mode == "rb" else fcntl.LOCK_EX) | fcntl.LOCK_NB)
                    if self._is_at_path(file):  # a purge replaces the file
                        yield file  # type: ignore[misc]
                        return
                except BlockingIOError:
                    pass
                finally:
                    fcntl.flock(file, fcntl.LOCK_UN)  # closing is not enough: a forked child would keep the lock
            if time.monotonic() > deadline:
                raise AuditError(f"{self.where} is locked by another process")
            time.sleep(_POLL_SECONDS)

    @contextlib.contextmanager
    def _as_audit_errors(self) -> Iterator[None]:
        try:
            yield
        except FileNotFoundError:
            raise NoChainError(f"there is no audit chain at {self.where}") from None
        except OSError as error:
            raise AuditError(f"{self.where}: {error.strerror}") from None


@contextlib.contextmanager
def _replacing(path: str) -> Iterator[BinaryIO]:
    """A new file that takes the place of `path`, with its owner and mode, unless the block fails."""
    beside = f"{path}.purging"
    status = os.stat(path)
    with contextlib.suppress(FileNotFoundError):  # of a purge that was killed
        os.unlink(beside)
    try:
        with open(beside, "x+b", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            os.fchown(file.fileno(), status.st_uid, status.st_gid)  # or a purge by root would lock the writers out
            shutil.copymode(path, beside)
            yield file
        os.replace(beside, path)
        _sync_folder(path)
    finally:
        with contextlib.suppress(FileNotFoundError):
            os.unlink(beside)


def _sync_folder(path: str) -> None:
    with contextlib.suppress(OSError):  # not every file system can
        descriptor = os.open(os.path.dirname(path), os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
