"""Our one fork hook, and the order in which it works.

Before a fork, each `Step` runs in the order below. In the parent they are then undone in reverse. In the child, every
part first resets its own state, in the order of registration, and then the steps are undone in reverse.
"""

import contextlib
import enum
import os
import threading
import weakref
from collections.abc import Callable, Iterator
from typing import NamedTuple

Hook = Callable[[], object]


class Step(enum.IntEnum):
    """What a fork waits for. The process lock is last, so that nothing waits while it is held."""

    SIGTERM = enum.auto()  # held back throughout: its flush would need what the steps below hold
    PRICES = enum.auto()  # a child would inherit modules that are half imported
    SCANNER = enum.auto()  # likewise
    STREAMS = enum.auto()  # a child could never write to a buffered stream that another thread was writing to
    GRPC = enum.auto()  # gRPC skips its own fork handlers while a call is under way
    SQLITE = enum.auto()  # a child that inherits a connection believes that it holds the parent's file locks
    PROCESS_LOCK = enum.auto()  # so that the child inherits no state that is half changed


class _StepHooks(NamedTuple):
    """What one `Step` does before a fork, and after it on each side."""

    before: Hook
    in_parent: Hook
    in_child: Hook


_steps: dict[Step, _StepHooks] = {}
_resets: list[Callable[[], Hook | None]] = []  # each gives its hook, or None once its object has gone
_taken = threading.local()  # `steps`: those that this thread's fork has yet to undo
_is_installed = False


def install() -> None:
    """Register the hook, once. Python cannot remove one, so importing the package does not do this."""
    global _is_installed
    if not _is_installed and hasattr(os, "register_at_fork"):
        _is_installed = True
        os.register_at_fork(before=_before_fork, after_in_parent=_after_in_parent, after_in_child=_after_in_child)


def add_step(step: Step, before: Hook, in_parent: Hook, in_child: Hook) -> None:
    _steps[step] = _StepHooks(before, in_parent, in_child)


def in_every_child(hook: Callable[[], None]) -> Callable[[], None]:
    """Reset a module's state in each child."""
    _resets.append(lambda: hook)
    return hook


def in_child_while_alive(method: Callable[[], None]) -> None:
    """Reset an object's state in each child, without keeping the object alive."""
    install()
    _resets[:] = [*(reset for reset in _resets if reset() is not None), weakref.WeakMethod(method)]


def _before_fork() -> None:
    _taken.steps = []
    for step in sorted(_steps):
        _steps[step].before()
        _taken.steps.append(_steps[step])


def _after_in_parent() -> None:
    _call_all([step.in_parent for step in _steps_to_undo()])


def _after_in_child() -> None:
    resets = [hook for reset in _resets if (hook := reset()) is not None]
    _call_all([*resets, *(step.in_child for step in _steps_to_undo())])


def _steps_to_undo() -> list[_StepHooks]:
    return vars(_taken).pop("steps", [])[::-1]  # type: ignore[no-any-return]


def _call_all(hooks: list[Hook]) -> None:
    """Even if one raises: a lock must not stay held."""
    with contextlib.ExitStack() as stack:
        for hook in reversed(hooks):
            stack.callback(hook)


class Barrier:
    """Keeps forks apart from work that holds a lock which is not ours to reset. Neither side waits beyond `seconds`."""

    def __init__(self, step: Step, seconds: float) -> None:
        self._seconds = seconds
        self._reset_after_fork()
        in_every_child(self._reset_after_fork)
        add_step(step, self._pause, self._resume, self._resume)

    def _reset_after_fork(self) -> None:
        self._changed = threading.Condition()
        self._working: dict[object, int] = {}  # each piece of work, and its thread
        self._forking: set[int] = set()

    @contextlib.contextmanager
    def working(self, *, may_wait: bool = True) -> Iterator[None]:
        work = object()
        thread = threading.get_ident()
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
