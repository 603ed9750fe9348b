"""The process lock, under which operations and their metrics change.

Work under it never waits, and takes none of the SDK's locks. Three things can break into that work on its own thread:

- A finalizer or a signal handler that makes a span. Its work is queued, and runs when the interrupted work is done.
- An exception from a signal handler. It passes, and repeatable work is finished by the lock's next holder.
- A signal handler that flushes or shuts down. It lends the lock to our threads while it waits for them.
"""

import _thread
import contextlib
import weakref
from collections import deque
from collections.abc import Callable, Iterator
from sys import exception
from threading import get_ident
from typing import Any, TypeVar, TypeVarTuple

from agent_otel._runtime import activity, forks, health, log
from agent_otel._runtime.guard import report_bug

Arguments = TypeVarTuple("Arguments")
Result = TypeVar("Result")

_MAX_QUEUED = 100_000
_BATCH_SIZE = 32

_lock: Any = _thread.RLock()  # the native one, whether or not gevent has patched
_lendable: weakref.WeakSet[Any] = weakref.WeakSet([_lock])
_queued: deque[list[Any]] = deque()  # each is the work, its arguments, and how many attempts it has left


def run_locked(work: Callable[[*Arguments], object], *args: *Arguments, attempts: int = 1) -> None:
    """Run `work` under the lock, now or as soon as that is safe. Its errors are reported, and never raised.

    Work that can safely run again from its start may be given several `attempts`, in case one is interrupted.
    """
    # Not `with`: on Python 3.14, an exception from a signal handler can leave that with the lock still held.
    try:
        _lock.acquire()
        _queued.append([work, args, attempts])
        if not activity.was_noted:
            activity.note()
        # While a RecursionError unwinds, the stack is too full for work to finish.
        if log.muted_thread is None and type(exception()) is not RecursionError:
            _run_queued()
        elif len(_queued) > _MAX_QUEUED:
            _queued.pop()
            health.dropped("work_queue_full")
    finally:
        try:  # noqa: SIM105 - a call before the release could be interrupted too
            _lock.release()
        except RuntimeError:  # the wait for the lock was interrupted
            pass
    if log.waiting and not log.is_muted():
        log.write_waiting()


def defer(work: Callable[[*Arguments], object], *args: *Arguments, attempts: int = 1) -> None:
    """As `run_locked`, but it may wait for a batch, or for the next other work. All work keeps its order.

    The same work takes far less CPU in a batch, since its code stays in the processor's caches.
    """
    if len(_queued) >= _BATCH_SIZE - 1:
        run_locked(work, *args, attempts=attempts)
        return
    _queued.append([work, args, attempts])
    if not activity.was_noted:
        activity.note()


def has_deferred() -> bool:
    return bool(_queued)


def run_deferred() -> None:
    """For code that is about to read, without the lock, what deferred work changes."""
    if _queued:
        run_locked(lambda: None)


def _run_queued() -> None:
    try:
        log.muted_thread = get_ident()
        while _queued:
            entry = _queued[0]
            work, args, attempts = entry
            if attempts:
                entry[2] = attempts - 1
                try:
                    work(*args)
                except Exception as error:
                    if _queued and _queued[0] is entry:  # or else a shutdown has finished it meanwhile
                        report_bug(work, error)
            else:
                health.dropped("interrupted")
            if _queued and _queued[0] is entry:
                del _queued[0]
    finally:
        log.muted_thread = None


def read_locked(work: Callable[[*Arguments], Result], *args: *Arguments) -> Result | None:
    """As `run_locked`, for work that is worth doing only now. None where that is not safe."""
    results: list[Result] = []
    is_awaited = True

    def read() -> None:
        if is_awaited:
            results.append(work(*args))

    try:
        run_locked(read)
    finally:
        is_awaited = False
    return results[0] if results else None


def make_lendable(reentrant_lock: Any) -> None:
    """Have `lent` let go of this lock too. For one that both the application's threads and ours take."""
    _lendable.add(reentrant_lock)


@contextlib.contextmanager
def lent(*, is_final: bool) -> Iterator[None]:
    """Let go of our locks for a block that waits for our threads. It holds them only in a signal handler or finalizer.

    Before a shutdown, which `is_final`, the interrupted work is finished first. Otherwise other work queues behind it.
    """
    interrupted = log.muted_thread
    finishes = is_final and _lock._is_owned()
    if finishes:
        _run_queued()
    saved = [(held, held._release_save()) for held in list(_lendable) if held._is_owned()]
    try:
        yield
    finally:
        for held, state in sorted(saved, key=lambda pair: pair[0] is not _lock):  # the process lock comes first
            held._acquire_restore(state)
        if finishes:
            log.muted_thread = interrupted


def _release_in_child() -> None:
    _queued.clear()
    _lock.release()


forks.add_step(forks.Step.PROCESS_LOCK, _lock.acquire, _lock.release, _release_in_child)
