"""Runs the shutdown once, in whichever way the process ends.

| The way                              | What calls `Shutdown.run`                |
|--------------------------------------|------------------------------------------|
| `telemetry.shutdown()`               | The application                          |
| An ordinary exit                     | `atexit`                                 |
| A `multiprocessing` worker's exit    | A finalizer, since it skips `atexit`     |
| A Celery pool worker's exit          | Celery's signal, since it skips both     |
| SIGTERM                              | `SigtermHandler`                         |

The work is done on a thread of ours, and every caller only waits for it, up to a deadline. So a caller may be a signal
handler, even one that has interrupted another caller, and an exception that ends a wait does not end the work.
"""

import atexit
import contextlib
import enum
import os
import signal
import sys
import threading
import time
from collections.abc import Callable

from agent_otel._runtime import forks, lock
from agent_otel._runtime.guard import guarded
from agent_otel._runtime.sigterm import SigtermHandler
from agent_otel._runtime.threads import finishes_by, join_those_patched_late

_GRACE_SECONDS = 1  # after the deadline, for the work to report what was lost
_LAST_FINALIZER = -1000
_SPAWN_ARGUMENTS = ("--multiprocessing-fork", "--billiard-fork", "from multiprocessing.forkserver import")


class Cause(enum.Enum):
    """Why we shut down. After any but the first, no `atexit` function will run."""

    ORDINARY = enum.auto()
    WORKER_EXIT = enum.auto()
    SIGTERM = enum.auto()


class Shutdown:
    """Watches for the end of the process, and then calls `stop`, which has `seconds` to finish."""

    def __init__(self, stop: Callable[[Cause], None], seconds: float) -> None:
        self._stop = stop
        self._seconds = seconds
        self._has_begun = False
        self._is_done = False
        self._stopping = threading.RLock()
        self._sigterm: SigtermHandler | None = None
        self._worker_hooks = contextlib.ExitStack()

    def watch_exits(self) -> None:
        atexit.register(self.run)
        forks.in_child_while_alive(self._reset_after_fork)
        if _is_running_worker():
            self._watch_worker_exit()
        elif _is_spawned():
            self._watch_worker_start()

    def watch_sigterm(self, flush: Callable[[], object]) -> SigtermHandler | None:
        """Install a handler that is not yet armed. None on a system where SIGTERM cannot be handled."""
        if os.name == "posix":
            self._sigterm = SigtermHandler(lambda: self.run(Cause.SIGTERM), flush)
            self._sigterm.install()
        return self._sigterm

    def run(self, cause: Cause = Cause.ORDINARY) -> None:
        if not self._is_done:
            deadline = time.monotonic() + self._seconds
            with lock.lent(is_final=True):
                finishes_by(deadline + _GRACE_SECONDS, lambda: self._stop_once(cause))
            self._is_done = True
            if cause is Cause.ORDINARY:
                guarded(join_those_patched_late)(deadline)
        # Last, so that SIGTERM waits for the work above: a pool terminates its workers while they are flushing.
        if self._sigterm is not None:
            self._sigterm.uninstall()
        if cause is Cause.ORDINARY:
            atexit.unregister(self.run)
            self._worker_hooks.close()

    def _stop_once(self, cause: Cause) -> None:
        with self._stopping:  # whoever comes second waits for the first
            if not self._has_begun:
                self._has_begun = True
                self._stop(cause)

    def _reset_after_fork(self) -> None:
        self._stopping = threading.RLock()
        self._worker_hooks = contextlib.ExitStack()
        if "multiprocessing.util" in sys.modules or "billiard" in sys.modules:
            self._watch_worker_start()

    def _watch_worker_start(self) -> None:
        """A worker drops all finalizers as it starts. billiard, Celery's fork of `multiprocessing`, shares these."""
        from multiprocessing.util import register_after_fork

        register_after_fork(self, Shutdown._on_worker_start)

    def _on_worker_start(self) -> None:
        if self._has_begun:
            return
        self._watch_worker_exit()
        if self._sigterm is not None:
            # Python writes each handled signal to this descriptor, so the parent's event loop would take our SIGTERM
            # for its own. From Python 3.12, asyncio does this itself.
            signal.set_wakeup_fd(-1)

    def _watch_worker_exit(self) -> None:
        from multiprocessing.util import Finalize

        finalizer = Finalize(None, self._on_worker_exit, exitpriority=_LAST_FINALIZER)
        self._worker_hooks.callback(finalizer.cancel)
        if (celery_signals := sys.modules.get("celery.signals")) is not None:
            celery_signals.worker_process_shutdown.connect(self._on_celery_worker_exit)
            self._worker_hooks.callback(celery_signals.worker_process_shutdown.disconnect, self._on_celery_worker_exit)

    def _on_worker_exit(self) -> None:
        # Before Python 3.13, a worker waits for its threads only after its finalizers. They may still make spans.
        if (join_threads := getattr(threading, "_shutdown", None)) is not None:
            join_threads()
        self.run(Cause.WORKER_EXIT)

    def _on_celery_worker_exit(self, **_details: object) -> None:
        self.run(Cause.WORKER_EXIT)


def is_worker() -> bool:
    """Whether `multiprocessing` or billiard started this process."""
    return _is_running_worker() or _is_spawned()


def _is_running_worker() -> bool:
    multiprocessing = sys.modules.get("multiprocessing")
    if multiprocessing is not None and multiprocessing.parent_process() is not None:
        return True
    billiard = sys.modules.get("billiard")
    return billiard is not None and billiard.current_process().name != "MainProcess"


def _is_spawned() -> bool:
    """True from the interpreter's start, before the worker knows its parent."""
    return any(marker in argument for argument in sys.orig_argv for marker in _SPAWN_ARGUMENTS)
