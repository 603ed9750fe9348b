"""The delivery queue, on a clock that the test moves."""

import threading
from itertools import pairwise

from agent_otel._delivery.failures import Retry
from agent_otel._delivery.queue import DeliveryQueue, Limits, Sender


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
