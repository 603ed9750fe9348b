"""Decides when a worker publishes its snapshot: each second while it works, and seldom while it is idle."""

import time
from collections.abc import Callable

from agent_otel._runtime import activity

_IDLE_SHARE = 0.004  # of a core, for publishing
_BUSY_CPU_SECONDS = 0.02  # in a second, on other threads; it may have opened spans, which nothing notes


class Pacer:
    """An idle worker still publishes now and then, since observed values change with nothing being recorded."""

    def __init__(self) -> None:
        self._due_at = 0.0
        self._others_cpu_seconds = 0.0

    def tick(self, publish: Callable[[], None]) -> None:
        """Called each second, on one thread."""
        before = self._others_cpu_seconds
        began = time.thread_time()
        self._others_cpu_seconds = time.process_time() - began
        is_busy = self._others_cpu_seconds - before > _BUSY_CPU_SECONDS
        if activity.take() or is_busy or time.monotonic() >= self._due_at:
            publish()
            self._due_at = time.monotonic() + (time.thread_time() - began) / _IDLE_SHARE
