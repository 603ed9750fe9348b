"""The one bounded queue between the application and a destination. Its thread does all the waiting."""

import contextlib
import math
import random
import threading
import time
from collections import deque
from collections.abc import Iterator, Sized
from typing import Any, Generic, NamedTuple, TypeVar

from agent_otel._delivery.failures import DestinationState, Failure, Refused, Retry, TooLarge, Unsupported
from agent_otel._runtime import forks, health, lock, log
from agent_otel._runtime.guard import report_bug
from agent_otel._runtime.threads import halt_if_inherited, start_thread

T = TypeVar("T")

_FIRST_BACKOFF_SECONDS = 1
_MAX_BACKOFF_SECONDS = 60
_MAX_RETRY_AFTER_SECONDS = 300
_HURRIED_RETRY_SECONDS = 0.25
# An item takes three places in a row. A tuple for each would make the application's garbage collector run more often.
_NUMBER, _ITEM, _SIZE = range(3)
_PLACES = 3
_jitter = random.SystemRandom()  # the application may have seeded `random`, and rely on its sequence


class Limits(NamedTuple):
    """How much a queue and one batch may hold, and how long an item may wait for its batch to fill."""

    items: int
    bytes: int
    batch_items: int
    batch_bytes: int
    delay_seconds: float


class Sender(Generic[T]):
    """Delivers a queue's batches to one destination. Unless noted, its methods run on the queue's thread."""

    where = ""  # the destination, as log lines name it. It must hold no secret

    def send(self, batch: list[T]) -> None:
        """Deliver all of it, or raise a `Failure`."""
        raise NotImplementedError

    def dropped(self, items: list[T]) -> None:
        """These were lost. Called on any thread, under the queue's lock."""

    def left_behind(self, count: int) -> None:
        """The queue has closed with this many undelivered. Called on the thread that closed it."""

    def close(self) -> None:
        pass


def _count(entries: Sized) -> int:
    return len(entries) // _PLACES


class DeliveryQueue(Generic[T]):
    """A bounded queue whose thread sends batches, with retries. When it is full, the oldest items are dropped.

    `name` says what it carries, in the plural, for log lines and drop counts.
    """

    def __init__(self, name: str, sender: Sender[T], limits: Limits) -> None:
        self.name = name
        self._sender = sender
        self._limits = limits
        self._closed = False
        self._reset_after_fork()
        forks.in_child_while_alive(self._reset_after_fork)
        health.watch_buffer(name, self._usage)

    def _reset_after_fork(self) -> None:
        self.state = DestinationState(self.name, self._sender.where)
        self._lock = threading.RLock()  # reentrant: a finalizer may put while its thread is in here
        lock.make_lendable(self._lock)
        self._changed = threading.Condition(self._lock)
        self._thread_is_idle = False  # it waits with no timeout, so the next item must wake it

        self._waiting: deque[Any] = deque()
        self._in_flight: list[Any] = []
        self._last_number = 0
        self._bytes = 0  # of those that wait
        self._bytes_in_flight = 0
        self._batch_bytes: float = self._limits.batch_bytes  # halved when a batch proves too large
        self._burst = 0  # how many items beyond the limit may wait
        self._burst_last_number = 0

        self._failures = 0  # in a row
        self._is_unsupported = False
        self._losses = 0
        self._losses_reported = 0  # by a flush that returned False

        self._due_at = 0.0
        self._tried_at = 0.0
        self._retry_at = 0.0
        self._retry_after_until = 0.0  # by Retry-After
        self._deadlines: list[float] = []  # of the flushes that are under way, and of the exit

        self._thread: threading.Thread | None = None
        if not self._closed:
            self._thread = start_thread(self.name, self._work)

    def put(self, item: T, size: int) -> None:
        """Add an item, dropping the oldest if the queue is full.

        This runs on the application's thread, where a signal handler may run after any call. The handler may raise,
        put, or lend the lock to the queue's thread. So no call comes between changes that belong together.
        """
        # Not `with`: on Python 3.14, an exception from a signal handler can leave that with the lock still held.
        try:
            self._lock.acquire()
            if not self._waiting:
                self._due_at = time.monotonic() + self._limits.delay_seconds
            if self._closed:
                health.dropped(f"{self.name}_after_shutdown")
                return
            self._last_number += 1
            self._bytes += size
            self._waiting.extend((self._last_number, item, size))
            length = len(self._waiting) // _PLACES
            fills_batch = length == self._limits.batch_items or self._bytes - size < self._batch_bytes <= self._bytes
            if self._thread_is_idle or fills_batch:
                self._thread_is_idle = False
                self._changed.notify_all()
            is_over = length > self._limits.items + self._burst or self._bytes > self._limits.bytes
            if is_over:
                self._trim()
        except BaseException:
            with contextlib.suppress(RuntimeError):  # the wait for the lock was interrupted
                self._changed.notify_all()
            raise
        finally:
            try:  # noqa: SIM105 - a call before the release could be interrupted too
                self._lock.release()
            except RuntimeError:  # as above
                pass
        if is_over:
            log.once.warn((self.name, "full"), f"the queue of {self.name} is full: the oldest are dropped and counted")

    def expect_burst(self, count: int) -> None:
        """Make room, until they have left, for many items that were held elsewhere. Bytes still bound it."""
        if count > self._limits.batch_items:
            if self._waiting:
                self._burst += count
            else:
                self._burst = count
            self._burst_last_number = self._last_number + count

    @contextlib.contextmanager
    def hurrying(self, deadline: float) -> Iterator[None]:
        """Send at once, and retry often, until the block ends or the deadline passes."""
        with self._changed:
            (deadlines := self._deadlines).append(deadline)
            self._changed.notify_all()
        try:
            yield
        finally:
            with self._changed:
                deadlines.remove(deadline)

    def begin_exit(self, deadline: float) -> None:
        """Send at once and retry often from now until the deadline, ignoring any earlier Retry-After."""
        with self._changed:
            self._deadlines.append(deadline)
            self._retry_after_until = 0
            self._changed.notify_all()

    def flush(self, deadline: float) -> bool:
        """Whether all that was put so far has arrived, with nothing lost since the last flush."""
        with self.hurrying(deadline), self._changed:
            target = self._last_number
            losses_reported = self._losses_reported
            self._changed.wait_for(
                lambda: self._oldest_number() > target or self._retry_after_until > deadline,
                deadline - time.monotonic(),
            )
            is_done = self._oldest_number() > target
            self._losses_reported = self._losses
            return is_done and self._losses == losses_reported

    def close(self, deadline: float) -> int:
        """Flush and stop. Returns how many items were left for want of time."""
        if self._closed:
            return 0
        self.begin_exit(deadline)
        target = self._last_number
        self.flush(deadline)
        with self._changed:
            put_after_flush = (
                self._oldest_number() > target and not self._failures
            )  # then the destination is not at fault
            left = 0
            if not self._is_unsupported:
                left = _count(self._waiting) + _count(self._in_flight)
            self._closed = True
            self._bytes = 0
            self._in_flight = []
            self._waiting.clear()
            self._changed.notify_all()
        if left:
            health.dropped(f"{self.name}_{'after' if put_after_flush else 'at'}_shutdown", left)
        health.forget_buffer(self._usage)
        health.forget_level(health.DESTINATION_UP, destination=self.name)
        self._sender.left_behind(left)
        if self._thread is not None:
            self._thread.join(max(deadline - time.monotonic(), 0))
        if put_after_flush:
            return 0
        return left

    def share_used(self, more_bytes: int = 0) -> float:
        """The share of the byte limit that is in use, or would be with `more_bytes`. Takes no lock.

        It includes the batch in flight, which comes back to the queue if it fails.
        """
        return (self._bytes + self._bytes_in_flight + more_bytes) / self._limits.bytes

    def _usage(self) -> tuple[int, int]:
        return _count(self._waiting) + _count(self._in_flight), self._bytes

    def _oldest_number(self) -> float:
        entries = self._in_flight or self._waiting
        if not entries:
            return math.inf
        return int(entries[_NUMBER])

    def _trim(self) -> None:
        limits = self._limits
        while _count(self._waiting) > limits.items + self._burst or (
            self._bytes > limits.bytes and _count(self._waiting) > 1
        ):
            item, size = self._waiting[_ITEM], self._waiting[_SIZE]
            del self._waiting[0], self._waiting[0], self._waiting[0]  # not `popleft`, which is a call: see `put`
            self._bytes -= size
            self._drop([item], "queue_full")

    def _drop(self, items: list[T], reason: str, count: int | None = None) -> None:
        if reason != "unsupported":  # that has had its own warning, and does not make a flush fail
            self._losses += 1
        health.dropped(f"{self.name}_{reason}", count or len(items))
        self._sender.dropped(items)

    def _work(self) -> None:
        while (batch := self._next_batch()) is not None:
            failure = self._send(batch)
            halt_if_inherited()
            self._update_state(failure, len(batch))
            with self._changed:
                if not self._closed:
                    self._finish_batch(batch, failure)
                self._changed.notify_all()
        self._sender.close()

    def _next_batch(self) -> list[T] | None:
        with self._changed:
            while not self._closed and (seconds := self._seconds_until_due()) > 0:
                self._thread_is_idle = seconds == math.inf
                self._changed.wait(None if self._thread_is_idle else seconds)
                self._thread_is_idle = False
                halt_if_inherited()
            size = 0
            waiting = self._waiting
            while waiting and len(self._in_flight) < self._limits.batch_items * _PLACES:
                if self._in_flight and size + waiting[_SIZE] > self._batch_bytes:
                    break
                number, item, own_size = waiting[_NUMBER], waiting[_ITEM], waiting[_SIZE]
                del waiting[0], waiting[0], waiting[0]  # with no call between them, since a finalizer may put
                self._in_flight += (number, item, own_size)
                size += own_size
            self._bytes = self._bytes - size
            self._bytes_in_flight = size
            if self._closed:
                return None
            return self._in_flight[_ITEM::_PLACES]

    def _seconds_until_due(self) -> float:
        if not self._waiting:
            return math.inf
        now = time.monotonic()
        if now < max(self._deadlines, default=0):
            retry_at = min(self._retry_at, self._tried_at + _HURRIED_RETRY_SECONDS)
            return max(retry_at, self._retry_after_until) - now
        is_full = _count(self._waiting) >= self._limits.batch_items or self._bytes >= self._batch_bytes
        if is_full or self._failures:
            return max(self._retry_at, now) - now
        return max(self._retry_at, self._due_at) - now

    def _send(self, batch: list[T]) -> Failure | None:
        try:
            self._sender.send(batch)
        except Failure as failure:
            return failure.with_traceback(None)
        except Exception as error:
            if len(batch) > 1:  # halving finds the one item at fault
                return TooLarge()
            report_bug(self._sender.send, error)
            return Refused(f"an item could not be sent ({type(error).__name__})")
        return None

    def _update_state(self, failure: Failure | None, length: int) -> None:
        self._is_unsupported = isinstance(failure, Unsupported)
        if self._closed:
            return
        if failure is None:
            self.state.succeeded()
        elif isinstance(failure, Unsupported):
            log.once.warn((self.name, "unsupported"), str(failure))
        elif not isinstance(failure, TooLarge):
            self.state.failed(failure)
        elif length == 1:
            cause = "one is too large for it"
            if str(failure):
                cause += f" ({failure})"
            self.state.failed(Refused(cause))

    def _finish_batch(self, batch: list[T], failure: Failure | None) -> None:
        """Act on the result of a send: put the batch back to be retried or split, or else let it go."""
        entries = self._in_flight
        self._in_flight = []
        size = self._bytes_in_flight
        self._tried_at = now = time.monotonic()
        if isinstance(failure, Retry):
            backoff = min(_FIRST_BACKOFF_SECONDS * 2 ** min(self._failures, 10), _MAX_BACKOFF_SECONDS)
            self._retry_after_until = now + min(failure.after_seconds or 0, _MAX_RETRY_AFTER_SECONDS)
            self._retry_at = max(now + backoff * _jitter.uniform(0.8, 1), self._retry_after_until)
            self._failures += 1
        elif isinstance(failure, TooLarge) and len(batch) > 1:
            self._batch_bytes = size // 2
        else:
            self._bytes_in_flight = 0
            self._failures = 0
            self._retry_at = 0
            if entries[_NUMBER - _PLACES] >= self._burst_last_number and _count(self._waiting) <= self._limits.items:
                self._burst = 0
            self._batch_bytes = min(self._batch_bytes * 1.1 + 1, self._limits.batch_bytes)
            if failure is not None:
                reason = {TooLarge: "too_large", Unsupported: "unsupported"}.get(type(failure), "refused")
                count = getattr(failure, "count", None)
                self._drop(batch[:count], reason, count)
            return
        self._waiting.extendleft(reversed(entries))
        self._bytes += size
        self._bytes_in_flight = 0
        self._trim()
