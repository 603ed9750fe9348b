"""The one lock under which operations and their tallies change.

A span can end at any allocation, when the garbage collector closes a dropped generator, and at any bytecode, in a
signal handler. The interrupted code may hold this lock or one of the SDK's, so such work waits for the next caller.
So does work while a RecursionError unwinds: on a full stack it would be left half done.
"""

import gc
import os
import threading
from collections import deque
from collections.abc import Callable
from sys import exception
from threading import get_ident
from typing import Any, TypeVar, TypeVarTuple

from agent_otel._runtime import log
from agent_otel._runtime.guard import report_bug

Arguments = TypeVarTuple("Arguments")
Result = TypeVar("Result")

_lock = threading.Lock()
_postponed: deque[tuple[Callable[..., object], tuple[Any, ...]]] = deque()
finish_before_fork: list[Callable[[], None]] = []
_collecting_thread: int | None = None
_forking_thread: int | None = None


def run_locked(work: Callable[[*Arguments], object], *args: *Arguments) -> None:
    """Run `work` under the lock, now or as soon as that is safe. Its errors are reported and never raised."""
    thread = get_ident()
    if thread == log.muted_thread or thread == _collecting_thread or type(exception()) is RecursionError:
        _postponed.append((work, args))
        return
    with _lock:
        try:
            log.muted_thread = thread
            if _postponed:
                _run_postponed()
            work(*args)
        except Exception as error:
            report_bug(work, error)
        finally:
            try:
                if _postponed:
                    _run_postponed()
            finally:
                log.muted_thread = None
    if log.waiting:
        log.write_waiting()


def _run_postponed() -> None:
    while _postponed:
        work, args = _postponed.popleft()
        try:
            work(*args)
        except Exception as error:
            report_bug(work, error)


def read_locked(work: Callable[[*Arguments], Result], *args: *Arguments) -> Result | None:
    """As `run_locked`, for work that is worth doing only now. None where that is not safe."""
    results: list[Result] = []
    is_awaited = True
    run_locked(lambda: results.append(work(*args)) if is_awaited else None)
    is_awaited = False
    return results[0] if results else None


def _track_collector(phase: str, _info: dict[str, int]) -> None:
    global _collecting_thread
    _collecting_thread = get_ident() if phase == "start" else None


def _before_fork() -> None:
    global _forking_thread
    if not log.is_muted():
        _lock.acquire()
        _forking_thread = log.muted_thread = get_ident()
        for finish in finish_before_fork:
            finish()  # if that began during this fork, its own hook came too late


def _after_fork() -> None:
    global _forking_thread
    if _forking_thread == get_ident():
        _forking_thread = log.muted_thread = None
        _lock.release()


def _after_fork_in_child() -> None:
    _postponed.clear()
    _after_fork()


def watch_interpreter() -> None:
    """Called when the first pipeline is made, so that importing the package changes nothing."""
    if _track_collector not in gc.callbacks:
        gc.callbacks.append(_track_collector)
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(before=_before_fork, after_in_parent=_after_fork, after_in_child=_after_fork_in_child)
        log.streams.watch_forks()  # second, so that a fork waits for a write before it takes our lock
