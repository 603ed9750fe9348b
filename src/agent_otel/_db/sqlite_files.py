"""The files of a SQLite database, which a person or a clean-up job may delete, rename or replace while it is open.

SQLite does not notice, and goes on writing to what it has open. It also finds its `-wal` and `-shm` files by name, so
those of an earlier database would corrupt the next one at the same path.
"""

import contextlib
import os
import time
from collections.abc import Iterator

from agent_otel._config.files import create_private, has_file_locks

_COMPANIONS = ("-wal", "-shm")
_LOCK_SECONDS = 1
_POLL_SECONDS = 0.005
FileId = tuple[int, int]  # its device and inode


class OpenFiles:
    """The files that one connection has open, to compare with those that are at their paths now."""

    def __init__(self, path: str) -> None:
        self._path = os.path.realpath(path)  # SQLite follows a link, and puts the companions beside its target
        self.database_id = _file_id(self._path)
        self._companions: dict[str, FileId] = {}
        self._had_content = False

    def note_connected(self) -> None:
        """Record the companions, which exist only once the connection has read something."""
        for suffix in _COMPANIONS:
            if (found := _file_id(self._path + suffix)) is not None:
                self._companions[self._path + suffix] = found
        self._had_content = not _is_empty(self._path)

    def are_in_place(self) -> bool:
        if self._database_has_moved() or self._was_emptied():
            return False
        return all(_file_id(path) == known for path, known in self._companions.items())

    def can_checkpoint(self) -> bool:
        """False where the open log no longer fits the open file: that was emptied, or has another log by now."""
        if self._database_has_moved():
            return True
        if self._was_emptied():
            return False
        return all(_file_id(path) in (known, None) for path, known in self._companions.items())

    def remove_leftovers(self) -> None:
        """Remove those that are still at their paths and of no more use, but none that another process has made."""
        with contextlib.suppress(OSError), _folder_locked(self._path):
            is_log_needed = not self._database_has_moved() and not self._was_emptied()
            for path, known in self._companions.items():
                if _file_id(path) == known and not (is_log_needed and path.endswith("-wal")):
                    os.unlink(path)
            if self._was_emptied() and not self._database_has_moved():
                os.unlink(self._path)  # or closing would write a part of the database back into it

    def _database_has_moved(self) -> bool:
        return _file_id(self._path) != self.database_id

    def _was_emptied(self) -> bool:
        return self._had_content and _is_empty(self._path)


def create_if_missing(path: str) -> bool:
    """Create an empty database file that only its owner can read. False if there is one already."""
    path = os.path.realpath(path)
    if os.path.exists(path):
        return False
    os.makedirs(os.path.dirname(path), 0o700, exist_ok=True)
    with _folder_locked(path):
        if os.path.exists(path):
            return False
        for suffix in _COMPANIONS:
            with contextlib.suppress(FileNotFoundError):
                os.unlink(path + suffix)
        return create_private(path)


def _file_id(path: str) -> FileId | None:
    try:
        status = os.stat(path)
    except OSError:
        return None
    return status.st_dev, status.st_ino


def _is_empty(path: str) -> bool:
    try:
        return os.path.getsize(path) == 0
    except OSError:
        return False


@contextlib.contextmanager
def _folder_locked(path: str) -> Iterator[None]:
    """Keep two processes from removing each other's new files. Where no lock can be had, the block runs without."""
    with contextlib.ExitStack() as stack:
        if has_file_locks():
            with contextlib.suppress(OSError):
                folder = os.open(os.path.dirname(path), os.O_RDONLY)
                stack.callback(os.close, folder)
                _wait_for_lock(folder)
        yield


def _wait_for_lock(descriptor: int) -> None:
    import fcntl

    deadline = time.monotonic() + _LOCK_SECONDS
    while time.monotonic() < deadline:
        with contextlib.suppress(BlockingIOError):
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return
        time.sleep(_POLL_SECONDS)
