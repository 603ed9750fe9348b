"""Flushes on SIGTERM where the application has no handler, then lets the signal kill the process as it would have.

Our handler stands in for the default disposition, and for nothing else. Like any Python handler, it runs when the main
thread next runs Python. So it is *armed* only where there may be something to flush: a forked child starts without it.

While it is installed, `signal.signal` and `signal.getsignal` are wrapped so that it looks like `SIG_DFL`. Applications
look for that to decide what to do, and uvicorn puts it back in order to die by it.
"""

import _thread
import contextlib
import functools
import os
import signal
import sys
import threading
from collections.abc import Callable
from types import FrameType
from typing import Any

from agent_otel._runtime import forks, lock
from agent_otel._runtime.threads import is_patched

_installed: "SigtermHandler | None" = None

# What our wrappers call: the standard library's functions, or another library's wrappers of them.
_inner_signal = signal.signal
_inner_getsignal = signal.getsignal
_wrappers: tuple[Any, Any] | None = None

_forking = threading.local()  # `is_holding_back`: whether this thread has blocked SIGTERM for a fork


class SigtermHandler:
    """What SIGTERM does while we run. `shut_down` and `flush` must each return by a deadline."""

    def __init__(self, shut_down: Callable[[], object], flush: Callable[[], object]) -> None:
        self._shut_down = shut_down
        self._flush = flush
        self.is_armed = False
        self.is_running = False

    def install(self) -> None:
        global _installed
        _installed = self
        _wrap_signal_module()
        forks.install()
        forks.add_step(forks.Step.SIGTERM, _hold_back, _let_through, _disarm_in_child)

    def arm(self) -> bool:
        """Stand in for the default disposition from now on. False if that has to wait for the main thread."""
        if _installed is not self:
            return True
        self.is_armed = True
        if _inner_getsignal(signal.SIGTERM) is not signal.SIG_DFL:
            return True
        try:
            _inner_signal(signal.SIGTERM, _on_sigterm)
        except ValueError:
            return False
        return True

    def uninstall(self) -> None:
        global _installed
        if _installed is not self:
            return
        _installed = None
        # Only the main thread can. If this is another, `_on_sigterm` stays, and does what the default does.
        with contextlib.suppress(ValueError):
            _restore_default()
            _unwrap_signal_module()

    def run(self) -> None:
        if self.is_running:  # a second signal must not cut the first one's flush short
            return
        try:
            self.is_running = True
            if os.getpid() == 1:  # for which the default is to ignore the signal
                self._flush()
            else:
                self._shut_down_and_die()
        finally:
            self.is_running = False

    def _shut_down_and_die(self) -> None:
        with lock.lent(is_final=True):
            try:
                self._shut_down()
            finally:
                _die()


def _on_sigterm(_number: int, _frame: FrameType | None) -> None:
    if _inner_getsignal(signal.SIGTERM) is not _on_sigterm:
        return  # the application's own handler is calling the one before it
    if getattr(_forking, "is_holding_back", False):
        signal.raise_signal(signal.SIGTERM)  # it came by another thread. Now it is pending until the fork is over
    elif _installed is None:
        _die()
    elif _is_in_gevent_hub():
        _thread.start_new_thread(_installed.run, ())  # a greenlet: the hub itself cannot wait
    else:
        _installed.run()


def _is_in_gevent_hub() -> bool:
    hub = sys.modules.get("gevent.hub")
    return hub is not None and isinstance(hub.getcurrent(), hub.Hub) and is_patched()


def _die() -> None:
    if os.getpid() != 1:
        _inner_signal(signal.SIGTERM, signal.SIG_DFL)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGTERM])
        signal.raise_signal(signal.SIGTERM)


def _restore_default() -> None:
    if _inner_getsignal(signal.SIGTERM) is _on_sigterm:
        _inner_signal(signal.SIGTERM, signal.SIG_DFL)


def _wrap_signal_module() -> None:
    global _inner_signal, _inner_getsignal, _wrappers
    if _wrappers is not None:
        return
    inner_signal = signal.signal
    inner_getsignal = signal.getsignal

    @functools.wraps(inner_signal)
    def set_handler(signalnum: int, handler: Any) -> Any:
        is_default = signalnum == signal.SIGTERM and handler == signal.SIG_DFL
        if is_default and _installed is not None and _installed.is_armed:
            handler = _on_sigterm
        return _as_shown(inner_signal(signalnum, handler))

    @functools.wraps(inner_getsignal)
    def get_handler(signalnum: int) -> Any:
        return _as_shown(inner_getsignal(signalnum))

    _inner_signal = inner_signal
    _inner_getsignal = inner_getsignal
    _wrappers = (set_handler, get_handler)
    signal.signal = set_handler
    signal.getsignal = get_handler


def _unwrap_signal_module() -> None:
    """Unless another library has wrapped our wrappers. Then they stay, change nothing, and serve a later start."""
    global _wrappers
    if _wrappers == (signal.signal, signal.getsignal):
        signal.signal = _inner_signal
        signal.getsignal = _inner_getsignal
        _wrappers = None


def _as_shown(handler: object) -> object:
    if handler is _on_sigterm:
        return signal.SIG_DFL
    return handler


def _hold_back() -> None:
    """Block SIGTERM for a fork. Python forgets one that reaches a child before it has the default disposition again."""
    if _inner_getsignal(signal.SIGTERM) is _on_sigterm:
        blocked_before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
        _forking.is_holding_back = signal.SIGTERM not in blocked_before


def _let_through() -> None:
    if getattr(_forking, "is_holding_back", False):
        _forking.is_holding_back = False
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGTERM])


def _disarm_in_child() -> None:
    try:
        if _installed is not None:
            _installed.is_armed = False
            _installed.is_running = False
        _restore_default()
    finally:
        _let_through()
