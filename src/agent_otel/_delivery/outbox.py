"""All of a process's queues, which share one deadline when it exits."""

import contextlib
import logging
import time
from collections.abc import Iterator
from typing import Any, TypeVar

from agent_otel._delivery.queue import DeliveryQueue, Limits, Sender
from agent_otel._runtime import log

T = TypeVar("T")


class Outbox:
    """Makes the delivery queues, and flushes or closes them together."""

    def __init__(self, exit_seconds: float) -> None:
        self._exit_seconds = exit_seconds
        self._exit_deadline: float | None = None
        self._queues: list[DeliveryQueue[Any]] = []

    def queue(self, name: str, sender: Sender[T], limits: Limits) -> DeliveryQueue[T]:
        self._queues.append(made := DeliveryQueue(name, sender, limits))
        return made

    @contextlib.contextmanager
    def hurrying(self, deadline: float) -> Iterator[None]:
        """Make every queue send at once, so that one destination that is down does not use up the others' time."""
        with contextlib.ExitStack() as stack:
            for queue in self._queues:
                stack.enter_context(queue.hurrying(deadline))
            yield

    def flush(self, deadline: float) -> bool:
        flushed = [queue.flush(deadline) for queue in self._queues]
        return all(flushed)

    def wait_for(self, name: str, deadline: float) -> None:
        for queue in self._queues:
            if queue.name == name:
                queue.flush(deadline)

    def begin_exit(self) -> float:
        self._exit_deadline = self._exit_deadline or time.monotonic() + self._exit_seconds
        for queue in self._queues:
            queue.begin_exit(self._exit_deadline)
        return self._exit_deadline

    def close_one(self, queue: DeliveryQueue[Any]) -> None:
        """Close the queue of a provider that the application shuts down itself. At our exit, `close` does it."""
        if self._exit_deadline is None:
            self._close([queue], time.monotonic() + self._exit_seconds)

    def close(self) -> None:
        self._close(self._queues, self.begin_exit())

    def _close(self, queues: list[DeliveryQueue[Any]], deadline: float) -> None:
        left = [(queue, queue.close(deadline)) for queue in queues]
        losses = [f"{queue.name}: {count} ({queue.state.cause or 'no answer'})" for queue, count in left if count]
        if losses:
            log.say(
                logging.WARNING, f"lost at shutdown, not delivered in {self._exit_seconds:g} s: {'; '.join(losses)}"
            )
