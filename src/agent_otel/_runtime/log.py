"""Our own diagnostics. Each is one line, and none repeats."""

import logging
from collections import deque
from collections.abc import Hashable
from threading import get_ident

from agent_otel._model.interruptions import reraise_interruption
from agent_otel._model.values import printable
from agent_otel._runtime import forks

_MAX_REMEMBERED = 1000

logger = logging.getLogger("agent_otel")

streams = forks.Barrier(forks.Step.STREAMS, seconds=1)

# The thread that holds the process lock, if any. Its lines wait: a handler takes locks and may write to a disk.
muted_thread: int | None = None
waiting: deque[tuple[int, str, BaseException | None]] = deque(maxlen=_MAX_REMEMBERED)


def is_muted() -> bool:
    return muted_thread == get_ident()


def say(level: int, message: str, error: BaseException | None = None) -> None:
    waiting.append((level, printable(message), error))
    if not is_muted():
        write_waiting()


def warn(message: str) -> None:
    say(logging.WARNING, message)


def write_waiting() -> None:
    while waiting:
        # This may be the application's thread. Another may have taken the line, or a handler may be broken.
        with streams.working(may_wait=False):
            try:
                level, message, error = waiting.popleft()
                logger.log(level, "agent-otel: %s", message, exc_info=error)
            except Exception as failure:
                reraise_interruption(failure)


class Once:
    """Remembers what has been said. When its memory is full it says nothing new."""

    def __init__(self) -> None:
        self._said: set[Hashable] = set()

    def is_first(self, key: Hashable) -> bool:
        if key in self._said or len(self._said) >= _MAX_REMEMBERED:
            return False
        self._said.add(key)
        return True

    def warn(self, key: Hashable, message: str) -> None:
        if self.is_first(key):
            warn(message)

    def forget(self) -> None:
        self._said.clear()


once = Once()
