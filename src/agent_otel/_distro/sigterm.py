"""Acts on SIGTERM where the application does not, then lets the signal kill the process as it would have.

A Python handler alone is not safe: it runs when the main thread next runs Python, which is never if the signal comes
just before that thread blocks. So a bell wakes a thread of ours, which does the work.
"""

import contextlib
import functools
import os
import signal
import sys
import threading
import time
from collections.abc import Callable
from types import FrameType
from typing import Any

from agent_otel._distro.bell import Bell
from agent_otel._runtime import forks, log
from agent_otel._runtime.threads import finishes_by, start_thread

_NUDGES = 40
_NUDGE_SECONDS = 0.005
_LOCKING_PACKAGES = ("agent_otel", "opentelemetry", "logging")
_LOCKING_AT_ANY_DEPTH = ("agent_otel._distro", "agent_otel._delivery", "agent_otel._runtime.forks")
_HUB = "gevent.hub"  # sleeping in it raises, and would stop our threads, which are greenlets

_forking = threading.local()


class Sigterm:
    def __init__(self, terminate: Callable[[], None], flush: Callable[[], object], seconds: float) -> None:
        self._terminate, self._flush, self._longest_wait = terminate, flush, seconds * 1.2 + 1
        self._reset_after_fork()
        self._set_handler, self._get_handler = signal.signal, signal.getsignal
        self._is_active = (
            os.name == "posix" and _is_main_thread() and signal.getsignal(signal.SIGTERM) is signal.SIG_DFL
        )
        if self._is_active:
            self._bell = Bell(self._on_ring)
            self._take_over()
            self._pose_as_the_default()
            # Python forgets a signal that reaches a child just after the fork, so it is held back until we listen.
            forks.add_step(forks.Step.SIGTERM, _hold_back, _let_through, self._start_in_child)

    def _reset_after_fork(self) -> None:
        self._is_parked = self._has_come = False
        self._sleep = time.sleep  # gevent's only if it has patched by now, which makes greenlets of our threads

    def retire(self) -> None:
        if self._has_come:
            _die()
        self._is_active = False
        if _is_main_thread() and self._is_handler():
            self._set_handler(signal.SIGTERM, signal.SIG_DFL)
            self._bell.detach()

    def start_in_worker(self) -> None:
        if self._is_active and _is_main_thread() and self._is_handler():
            self._bell.leave_parents_loop()
            self._bell.attach()

    def __call__(self, _number: int, frame: FrameType | None) -> None:
        if not self._is_handler() or self._is_parked:
            return  # the application's own handler is calling the one before it, or this is a nudge
        if not self._bell.ring() and not self._has_come:
            start_thread("sigterm", self._act)
        if os.getpid() != 1:
            self._set_deadline()
            if not _may_hold_a_lock(frame):  # the application must not run on, as it would not have
                self._is_parked = True
                self._sleep(self._longest_wait)
                _die()

    def _is_handler(self) -> bool:
        return self._get_handler(signal.SIGTERM) is self

    def _take_over(self) -> None:
        self._bell.attach()
        self._set_handler(signal.SIGTERM, self)

    def _pose_as_the_default(self) -> None:
        """Applications look for SIG_DFL to decide what to do, and servers put it back before they die by it."""

        def hidden(handler: object) -> object:
            return signal.SIG_DFL if handler is self else handler

        @functools.wraps(self._set_handler)
        def set_handler(signalnum: int, handler: Any) -> object:
            if self._is_active and signalnum == signal.SIGTERM and _is_main_thread():
                if handler == signal.SIG_DFL:
                    previous = self._get_handler(signal.SIGTERM)
                    self._bell.leave_parents_loop()
                    self._take_over()
                    return hidden(previous)
                self._bell.detach()
            return hidden(self._set_handler(signalnum, handler))

        get_handler = functools.wraps(self._get_handler)(lambda signalnum: hidden(self._get_handler(signalnum)))
        signal.signal, signal.getsignal = set_handler, get_handler  # type: ignore[assignment]

    def _start_in_child(self) -> None:
        self._reset_after_fork()
        if self._is_active:
            self._bell.start_in_child()
            if self._is_handler():
                self._bell.attach()
        _let_through()

    def _on_ring(self) -> None:
        if self._is_handler():
            self._act()

    def _act(self) -> None:
        if os.getpid() == 1:  # for which the default is to ignore the signal
            self._flush()
            return
        self._set_deadline()
        for _ in range(_NUDGES):
            if not self._is_parked:
                self._sleep(_NUDGE_SECONDS)
        finishes_by(time.monotonic() + self._longest_wait, self._terminate)
        _die()

    def _set_deadline(self) -> None:
        """On a real thread, so that the process dies even if a greenlet never yields."""
        if not self._has_come:
            self._has_come = True
            with contextlib.suppress(RuntimeError):  # no thread can start
                _unpatched("_thread", "start_new_thread")(self._nudge_then_die, (_unpatched("time", "sleep"),))

    def _nudge_then_die(self, sleep: Callable[[float], None]) -> None:
        for _ in range(_NUDGES):
            if not self._is_parked:
                os.kill(os.getpid(), signal.SIGTERM)  # not `pthread_kill`: under gevent, idents are of greenlets
                sleep(_NUDGE_SECONDS)
        sleep(self._longest_wait)
        _die()


def _unpatched(module: str, name: str) -> Any:
    monkey = sys.modules.get("gevent.monkey")
    return monkey.get_original(module, name) if monkey else getattr(sys.modules[module], name)


def _is_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def _may_hold_a_lock(frame: FrameType | None) -> bool:
    """Our frames count at any depth, but for the decorators', which are around the application's own code."""
    if log.is_muted():
        return True
    modules = []
    while frame is not None:
        modules.append(frame.f_globals.get("__name__", ""))
        frame = frame.f_back
    is_within = any(name.startswith((*_LOCKING_AT_ANY_DEPTH, _HUB)) for name in modules)
    return is_within or (bool(modules) and modules[0].partition(".")[0] in _LOCKING_PACKAGES)


def _hold_back() -> None:
    _forking.mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])


def _let_through() -> None:
    if signal.SIGTERM not in _forking.mask:
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGTERM])


def _die() -> None:
    try:
        import ctypes

        ctypes.pythonapi.PyOS_setsig(signal.SIGTERM, None)  # `signal.signal` is for the main thread only
    except (ImportError, AttributeError):
        os._exit(128 + signal.SIGTERM)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGTERM])
    signal.raise_signal(signal.SIGTERM)
