"""The error guard that every hook goes through, so that a bug of ours never reaches the application."""

import functools
import logging
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from agent_otel._model.interruptions import reraise_interruption
from agent_otel._runtime import log
from agent_otel._runtime.health import INTERNAL_ERRORS, count

P = ParamSpec("P")
R = TypeVar("R")


def report_bug(hook: Callable[..., object], error: Exception) -> None:
    """Log and count an error in a hook. An interruption, such as a signal handler's timeout, is raised again."""
    reraise_interruption(error)
    name = getattr(hook, "__qualname__", "unknown")
    count(INTERNAL_ERRORS, hook=name)
    if log.once.is_first((INTERNAL_ERRORS, name)):
        log.say(logging.ERROR, f"internal error in {name}; repeats are only counted", error)


def guarded(hook: Callable[P, R]) -> Callable[P, R | None]:
    """Keep a hook's errors from its caller, which gets None instead."""

    @functools.wraps(hook)
    def guard(*args: P.args, **kwargs: P.kwargs) -> R | None:
        try:
            return hook(*args, **kwargs)
        except Exception as error:
            report_bug(hook, error)
            return None

    return guard
