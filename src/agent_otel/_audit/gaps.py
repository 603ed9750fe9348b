"""A process that exits with records unwritten leaves their count on its machine, for the next writer to record."""

import contextlib
import glob
import os
from collections.abc import Iterator
from typing import BinaryIO

from agent_otel._audit.records import sha256
from agent_otel._config import files
from agent_otel._config.files import create_private


def _stem(where: str) -> str:
    return os.path.join(files.data_folder(), "audit-gaps", sha256(where)[:16])


def leave_note(where: str, count: int) -> None:
    """The count is in the name, so that the note needs no room on a full disk."""
    with contextlib.suppress(OSError):  # the loss is in the log either way
        create_private(f"{_stem(where)}.{os.urandom(8).hex()}.{count}")


def claim_notes(where: str) -> Iterator[tuple[BinaryIO, int]]:
    """Each stays locked until it is closed, and stays for the next writer unless it is discarded."""
    for path in glob.glob(f"{glob.escape(_stem(where))}.*"):
        with contextlib.suppress(OSError, ValueError), contextlib.ExitStack() as on_failure:  # another writer has it
            count, note = int(path.rpartition(".")[2]), on_failure.enter_context(open(path, "rb"))
            if os.name == "posix":
                import fcntl

                fcntl.flock(note, fcntl.LOCK_EX | fcntl.LOCK_NB)
            os.stat(path)
            on_failure.pop_all()
            yield note, count


def discard(note: BinaryIO) -> None:
    with contextlib.suppress(OSError), note:
        if os.name != "posix":  # where an open file cannot be deleted
            note.close()
        os.unlink(note.name)
