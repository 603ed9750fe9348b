"""The ways in which a process ends: an ordinary exit, a `multiprocessing` worker's, and SIGTERM."""

import atexit
import sys
import threading
import time
from collections.abc import Callable

from agent_otel._config.settings import Settings
from agent_otel._distro.sigterm import Sigterm
from agent_otel._runtime import forks
from agent_otel._runtime.guard import guarded
from agent_otel._runtime.threads import finishes_by, join_those_patched_late


class Exits:
    def __init__(
        self,
        shutdown: Callable[[], None],
        flush: Callable[[], object],
        cancel_open_spans: Callable[[], None],
        settings: Settings,
    ) -> None:
        self._shutdown, self._cancel_open_spans, self._seconds = shutdown, cancel_open_spans, settings.shutdown_timeout
        self._is_over = False
        self.is_abrupt = False  # no `atexit` function will run
        self._reset_after_fork()
        self._sigterm = Sigterm(self._terminate, flush, self._seconds) if settings.handle_sigterm else None
        atexit.register(self.shutdown)
        forks.in_child_while_alive(self._start_in_child)
        if (multiprocessing := sys.modules.get("multiprocessing")) and multiprocessing.parent_process() is not None:
            self._watch_worker()

    def _reset_after_fork(self) -> None:
        self._lock = threading.RLock()

    def shutdown(self) -> None:
        """Whoever comes second waits for the first: a pool terminates its workers while they are flushing."""
        with self._lock:
            if not self._is_over:
                self._is_over, deadline = True, time.monotonic() + self._seconds
                guarded(self._shutdown)()
                if not self.is_abrupt:
                    guarded(join_those_patched_late)(deadline)
                atexit.unregister(self.shutdown)
        if self._sigterm is not None:
            self._sigterm.retire()

    def _start_in_child(self) -> None:
        self._reset_after_fork()
        # A forked worker leaves by `os._exit`, after running only the finalizers that it registered itself.
        if (util := sys.modules.get("multiprocessing.util")) is not None:
            util.register_after_fork(self, Exits._watch_worker)

    def _watch_worker(self) -> None:
        from multiprocessing.util import Finalize

        Finalize(None, self._exit_worker, exitpriority=-1000)
        if self._sigterm is not None:
            self._sigterm.start_in_worker()

    def _exit_worker(self) -> None:
        # Before Python 3.13, a worker waits for its threads only after its finalizers. They may still make spans.
        getattr(threading, "_shutdown", list)()
        self._exit_abruptly()

    def _exit_abruptly(self) -> None:
        self.is_abrupt = True
        self.shutdown()

    def _terminate(self) -> None:
        if not self._is_over:
            finishes_by(time.monotonic() + self._seconds / 5, self._cancel_open_spans)
        self._exit_abruptly()
