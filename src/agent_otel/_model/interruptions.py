"""Tells an exception that interrupted our code from one that our code caused.

A signal handler runs between any two instructions of the main thread, and what it raises surfaces there. That is how
`signal.alarm`, Celery and RQ enforce a time limit, so wherever we catch `Exception` such a one must pass.
"""

import functools
import inspect
import re
import signal
import traceback
from itertools import pairwise
from types import CodeType, FrameType

_OUR_PACKAGES = ("agent_otel", "opentelemetry")
_TIME_LIMIT = re.compile("timeout|timelimit", re.IGNORECASE)


def reraise_interruption(error: BaseException) -> None:
    """Raise `error` again if it is meant for the application. For the first line of an `except Exception` block."""
    frames = [frame for frame, _line in traceback.walk_tb(error.__traceback__)]
    if frames and (_came_from_signal_handler(frames) or _came_from_another_thread(error, frames[-1])):
        raise error


def _came_from_signal_handler(frames: list[FrameType]) -> bool:
    if len(frames) == 1:
        return False
    # A handler is given the frame that it interrupts. That shows one which has been uninstalled since.
    if any(_was_given(frame, caller) for caller, frame in pairwise(frames)):
        return True
    installed = {_code_of(signal.getsignal(number)) for number in signal.valid_signals()}
    return any(frame.f_code in installed for frame in frames[1:])


def _was_given(frame: FrameType, argument: object) -> bool:
    arguments = inspect.getargvalues(frame)
    given = [arguments.locals.get(name) for name in arguments.args]
    if type(rest := arguments.locals.get(arguments.varargs or "")) is tuple:
        given += rest
    return any(value is argument for value in given)


def _code_of(handler: object) -> CodeType | None:
    while isinstance(handler, functools.partial):
        handler = handler.func
    if callable(handler) and not inspect.isroutine(handler):
        handler = type(handler).__call__
    return getattr(handler, "__code__", None)


def _came_from_another_thread(error: BaseException, innermost: FrameType) -> bool:
    """A timer thread can inject an exception, as RQ does where there is no SIGALRM. It leaves no frame of its own."""
    kind = type(error)
    is_in_our_code = innermost.f_globals.get("__name__", "").startswith(_OUR_PACKAGES)
    is_foreign_class = not kind.__module__.startswith(("builtins", *_OUR_PACKAGES))
    return is_in_our_code and is_foreign_class and _TIME_LIMIT.search(kind.__name__) is not None
