"""Our background threads."""

import _thread
import contextlib
import contextvars
import threading
import time
import weakref
from collections.abc import Callable, Iterator
from importlib import import_module
from types import BuiltinFunctionType

from agent_otel._compat.providers import suppress_instrumentation
from agent_otel._runtime import forks
from agent_otel._runtime.guard import guarded

# Not a thread local: under gevent, our threads can be greenlets on the application's thread.
_is_ours = contextvars.ContextVar("agent_otel.is_ours", default=False)
_began_in = contextvars.ContextVar[int]("agent_otel.began_in")
_generation = 0
_begun_unpatched = weakref.WeakSet[threading.Thread]()
_LONGEST_NAP_SECONDS = 1.5


@forks.in_every_child
def _count_fork() -> None:
    global _generation
    _generation += 1


def halt_if_inherited() -> None:
    """For our threads, after a wait. A greenlet lives on in a forked child, where another has taken over its work."""
    if _began_in.get(_generation) != _generation:
        threading.Event().wait()  # to return would run its clean-up on what is the parent's


def is_patched() -> bool:
    """Whether a new thread would be one of gevent's greenlets."""
    return not isinstance(_thread.start_new_thread, BuiltinFunctionType)


def join_those_patched_late(deadline: float) -> None:
    """Python kills a thread that wakes as the interpreter ends, and in a greenlet that corrupts the heap."""
    if is_patched():
        deadline = min(deadline, time.monotonic() + _LONGEST_NAP_SECONDS)
        for thread in list(_begun_unpatched):
            thread.join(max(deadline - time.monotonic(), 0))


def is_ours() -> bool:
    """What our threads do makes no telemetry, or each export would cause the next."""
    return _is_ours.get()


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """The same for our own queries on another's thread."""
    was_ours = _is_ours.get()
    _is_ours.set(True)
    try:
        yield
    finally:
        _is_ours.set(was_ours)


def import_ahead(*modules: str) -> None:
    """What a library would import on one of our threads. A child forked meanwhile would hang on that module's lock."""
    for name in modules:
        with contextlib.suppress(ImportError):  # another version of the library
            import_module(name)


def start_thread(purpose: str, work: Callable[[], object]) -> threading.Thread | None:
    """None where no thread can start, as while Python 3.12 exits."""
    thread = threading.Thread(target=_run_as_ours, args=(work,), name=f"agent-otel {purpose}", daemon=True)
    try:
        # In an empty context, or the threading instrumentor would hand it the current span to keep.
        contextvars.Context().run(thread.start)
    except RuntimeError:
        return None
    if not is_patched():
        _begun_unpatched.add(thread)
    return thread


def start_from_hook(work: Callable[[], object]) -> bool:
    """Start a short-lived thread from a hook. False where none can start, or it would be a greenlet.

    `threading` would wait for the thread, and prints an error if a signal handler's exception interrupts that.
    """
    if is_patched():
        return False
    try:
        _thread.start_new_thread(contextvars.Context().run, (_run_as_ours, work))
    except RuntimeError:
        return False
    return True


def _run_as_ours(work: Callable[[], object]) -> None:
    _is_ours.set(True)
    _began_in.set(_generation)
    suppress_instrumentation()
    guarded(work)()
    halt_if_inherited()  # or `threading`, which has forgotten it, would print a KeyError


def finishes_by(deadline: float, work: Callable[[], object]) -> bool:
    """Run work that might block, and wait for it no longer than the deadline. Also false if it returns False."""
    results: list[object] = []
    if (thread := start_thread("flush", lambda: results.append(work()))) is None:
        return guarded(work)() is not False
    thread.join(max(deadline - time.monotonic(), 0))
    return bool(results) and results[0] is not False


class Ticker:
    """A thread that calls `tick` every so many seconds, in this process and in each forked child."""

    def __init__(self, purpose: str, seconds: float, tick: Callable[[], object]) -> None:
        self._purpose = purpose
        self._seconds = seconds
        self._tick = guarded(tick)
        self._stopped = threading.Event()
        self._thread: threading.Thread | None = None

    def start(self) -> None:
        self._start_thread()
        forks.in_child_while_alive(self._start_thread)

    def stop(self, deadline: float) -> None:
        """Waits for a tick that is under way."""
        self._stopped.set()
        if self._thread is not None:
            self._thread.join(max(deadline - time.monotonic(), 0))

    def _start_thread(self) -> None:
        if not self._stopped.is_set():
            self._stopped = threading.Event()  # in a child, the parent's thread may have held the old one's lock
            self._thread = start_thread(self._purpose, self._run)

    def _run(self) -> None:
        while not self._stopped.wait(self._seconds):
            halt_if_inherited()
            self._tick()
