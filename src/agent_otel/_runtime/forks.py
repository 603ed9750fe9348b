"""Hooks that run in a forked child, in the order in which they were registered, and work that a fork waits for."""

import contextlib
import os
import threading
import weakref
from collections.abc import Callable, Iterator


def in_every_child(hook: Callable[[], None]) -> Callable[[], None]:
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=hook)
    return hook


def in_child_while_alive(method: Callable[[], None]) -> None:
    """Call a bound method in each child, without keeping its object alive."""
    reference = weakref.WeakMethod(method)

    @in_every_child
    def call() -> None:
        if (alive := reference()) is not None:
            alive()


class Barrier:
    """Keeps forks apart from work that holds a lock which is not ours to reset. Neither side waits beyond `seconds`."""

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._reset_after_fork()
        in_every_child(self._reset_after_fork)

    def _reset_after_fork(self) -> None:
        self._changed = threading.Condition()
        self._working: dict[object, int] = {}  # each piece of work, and its thread
        self._forking: set[int] = set()

    def watch_forks(self) -> None:
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(before=self._pause, after_in_parent=self._resume)

    @contextlib.contextmanager
    def working(self, *, may_wait: bool = True) -> Iterator[None]:
        work, thread = object(), threading.get_ident()
        with self._changed:
            if may_wait and thread not in self._working.values() and thread not in self._forking:
                self._changed.wait_for(lambda: not self._forking, self._seconds)
            self._working[work] = thread
        try:
            yield
        finally:
            with self._changed:
                self._working.pop(work, None)
                self._changed.notify_all()

    def _pause(self) -> None:
        with self._changed:
            self._forking.add(threading.get_ident())
            if not self._changed.wait_for(lambda: self._forking.issuperset(self._working.values()), self._seconds):
                self._working.clear()  # it is stuck, so later forks need not wait for it

    def _resume(self) -> None:
        with self._changed:
            self._forking.discard(threading.get_ident())
            self._changed.notify_all()
