"""Where a running agent takes signals. With control on, these are the only places in which we wait or raise."""

import sys
import threading
import time
from collections.abc import Awaitable, Callable

from agent_otel._runtime import active

_POLL_SECONDS = 0.05


def _sleep_of_running_loop() -> Callable[[float], Awaitable[None]] | None:
    for name, find in (
        ("asyncio", lambda asyncio: asyncio.get_running_loop()),
        ("trio", lambda trio: trio.lowlevel.current_task()),
    ):
        try:
            find(sys.modules[name])  # type: ignore[no-untyped-call]
        except (KeyError, AttributeError, RuntimeError):
            continue
        return sys.modules[name].sleep  # type: ignore[no-any-return]
    return None


def take_signals() -> None:
    """Wait while the agent is paused, and raise `Killed` if it was killed.

    On a running event loop, a pause is left to the next asynchronous checkpoint: waiting here would stop every task.
    """
    if (gate := active.gate) is not None and gate.has_signals:
        can_wait = _sleep_of_running_loop() is None
        # A loop's default executor has few threads, so a pause must not tie them all up.
        is_shared = threading.current_thread().name.startswith("asyncio_")
        while gate.must_wait(can_wait, is_shared):
            time.sleep(_POLL_SECONDS)


async def await_signals() -> None:
    if (gate := active.gate) is not None and gate.has_signals:
        sleep = _sleep_of_running_loop()
        while gate.must_wait(sleep is not None) and sleep is not None:
            await sleep(_POLL_SECONDS)


def _directives() -> list[str]:
    if (gate := active.gate) is not None and gate.has_signals:
        return gate.take_directives()
    return []


def checkpoint() -> list[str]:
    """Waits while the agent is paused, raises `Killed` if it was killed, and returns the directives that wait."""
    take_signals()
    return _directives()


async def acheckpoint() -> list[str]:
    """As `checkpoint`, without blocking the event loop."""
    await await_signals()
    return _directives()
