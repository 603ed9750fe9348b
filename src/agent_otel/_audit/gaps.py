"""Notes of lost records, which a process leaves on its machine as it exits, for the next writer to record as a gap."""

import contextlib
import glob
import os
from typing import BinaryIO

from agent_otel._audit.records import sha256
from agent_otel._config import files


class GapNotes:
    """The notes about one chain. Each is an empty file with the count in its name, so it needs no room on a full disk.

    A claimed note stays locked until its gap is recorded, so it outlives a writer that is killed before then. Without
    file locks a note is claimed by deleting it, and is left again at exit if its gap has not been recorded.
    """

    def __init__(self, chain_location: str) -> None:
        self._stem = os.path.join(files.data_folder(), "audit-gaps", sha256(chain_location)[:16])
        self._locked: list[BinaryIO] = []
        self._count_in_deleted = 0

    def leave(self, count: int) -> None:
        count += self._count_in_deleted
        if count:
            with contextlib.suppress(OSError):  # the loss is in the log either way
                files.create_private(f"{self._stem}.{os.urandom(8).hex()}.{count}")

    def claim(self) -> int:
        """Take the notes that no other writer has, and return how many lost records they tell of."""
        total = 0
        for path in glob.glob(f"{glob.escape(self._stem)}.*"):
            with contextlib.suppress(OSError, ValueError):  # another writer has it, or it is no note
                count = int(path.rpartition(".")[2])
                if files.has_file_locks():
                    self._locked.append(_open_locked(path))
                else:
                    os.unlink(path)
                    self._count_in_deleted += count
                total += count
        return total

    def discard_claimed(self) -> None:
        for note in self._locked:
            with contextlib.suppress(OSError), note:
                os.unlink(note.name)
        self._locked = []
        self._count_in_deleted = 0


def _open_locked(path: str) -> BinaryIO:
    import fcntl

    with contextlib.ExitStack() as on_failure:
        note = on_failure.enter_context(open(path, "rb"))
        fcntl.flock(note, fcntl.LOCK_EX | fcntl.LOCK_NB)
        os.stat(path)  # the writer that had the lock before may have discarded it
        on_failure.pop_all()
    return note
