"""The delivery queue: its backoff, and a signal handler that interrupts a put."""

import sys
import threading
import time
from itertools import count, pairwise

from agent_otel._delivery.failures import Retry
from agent_otel._delivery.queue import DeliveryQueue, Limits, Sender
from agent_otel._runtime import lock
from agent_otel._runtime.threads import finishes_by

from support.processes import wait_for


def test_retries_back_off_to_a_minute_through_an_outage_of_five(monkeypatch):
    clock, attempts, arrived = [0.0], [], threading.Event()
    wait = threading.Condition.wait

    def skip_ahead(condition, timeout=None):
        if timeout and threading.current_thread().name == "agent-otel items":
            clock[0] += timeout + 1e-6
            return False
        return wait(condition, timeout)

    class Flaky(Sender):
        def send(self, batch):
            attempts.append(clock[0])
            if clock[0] < 300:
                raise Retry("down")
            arrived.set()

    monkeypatch.setattr("agent_otel._delivery.queue.time", type("Clock", (), {"monotonic": lambda: clock[0]}))
    monkeypatch.setattr(threading.Condition, "wait", skip_ahead)
    queue = DeliveryQueue("items", Flaky(), Limits(10, 1000, 10, 1000, 0))
    queue.put("item", 1)
    assert arrived.wait(30)
    queue.close(clock[0] + 5)
    gaps = [later - earlier for earlier, later in pairwise(attempts)]
    assert all(0.79 * min(2**index, 60) < gap <= min(2**index, 60) + 0.01 for index, gap in enumerate(gaps))
    assert len(gaps) > 8


class Collecting(Sender):
    def __init__(self):
        self.items = []

    def send(self, batch):
        self.items += batch


def put_and_interrupt(queue, point, handler):
    """Runs `handler` where a signal handler can: as a function starts, or after a C call. False past the last."""
    points = count()
    reached = []

    def interrupt(frame, event, _argument):
        if event in ("call", "c_return") and next(points) == point:
            reached.append(point)
            handler()

    sys.setprofile(interrupt)
    try:
        queue.put("interrupted", 10)
    except TimeoutError:
        pass
    finally:
        sys.setprofile(None)
    return bool(reached)


def time_out():
    raise TimeoutError


def idle_queue(sender):
    queue = DeliveryQueue("items", sender, Limits(10, 1000, 10, 1000, 0))
    wait_for(lambda: queue._changed._waiters)
    return queue


def test_an_exception_at_any_point_of_a_put_leaves_no_item_waiting():
    for point in count():
        sender = Collecting()
        queue = idle_queue(sender)
        was_interrupted = put_and_interrupt(queue, point, time_out)
        wait_for(lambda: queue.share_used() == 0, 10)  # noqa: B023 - with no flush to wake its thread
        queue.put("next", 10)
        assert (queue.close(time.monotonic() + 10), sender.items[-1]) == (0, "next")
        if not was_interrupted:
            break
    assert point > 5


def test_an_exception_at_any_point_of_a_put_into_a_full_queue_keeps_its_size_right():
    for point in count():
        queue = DeliveryQueue("items", Collecting(), Limits(2, 1000, 10, 1000, 600))
        queue.put("old", 10), queue.put("old", 10)
        was_interrupted = put_and_interrupt(queue, point, time_out)
        queue.put("next", 10)
        assert (queue.share_used(), queue.close(time.monotonic() + 10)) == (0.02, 0)
        if not was_interrupted:
            break
    assert point > 5


def test_a_handler_can_flush_at_any_point_of_a_put():
    def flush():
        with lock.lent(is_final=False):
            queue.put("from the handler", 10)
            deadline = time.monotonic() + 10
            assert finishes_by(deadline, lambda: queue.flush(deadline))

    for point in count():
        sender = Collecting()
        queue = idle_queue(sender)
        if was_interrupted := put_and_interrupt(queue, point, flush):
            wait_for(lambda: sorted(sender.items) == ["from the handler", "interrupted"], 10)  # noqa: B023
        queue.close(time.monotonic() + 10)
        if not was_interrupted:
            break
    assert point > 5
