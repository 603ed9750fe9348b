"""Does for the other observers what a collection does for the metrics: shows them what is running."""

import threading
from collections.abc import Callable

from agent_otel._runtime import forks
from agent_otel._runtime.threads import halt_if_inherited, start_thread

_TICK_SECONDS = 1


class Ticker:
    def __init__(self, tick: Callable[[], None]) -> None:
        self._tick, self._stopped = tick, False
        self._start()
        forks.in_child_while_alive(self._start)

    def _start(self) -> None:
        self._stop = threading.Event()
        if not self._stopped:
            start_thread("ticker", self._run)

    def _run(self) -> None:
        while not self._stop.wait(_TICK_SECONDS):
            halt_if_inherited()
            self._tick()

    def stop(self) -> None:
        self._stopped = True
        self._stop.set()
