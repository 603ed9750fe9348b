"""Values on their way to the SDK's histograms, and to the application's own counters and gauges.

The SDK takes locks to record a value. A finalizer or a signal handler can make a span while its thread holds one of
them, and on Python 3.14 a handler's exception can leave one held. So the application's thread only adds to a list. The
values reach the SDK as a collection begins, or on a short-lived thread when many wait.
"""

import _thread
from bisect import bisect_left
from collections import defaultdict, deque
from collections.abc import Callable, Sequence
from typing import Any

from opentelemetry.context import Context
from opentelemetry.metrics import Histogram

from agent_otel._compat.metrics import record_at, record_many
from agent_otel._model.events import EventContext
from agent_otel._model.operation import Operation
from agent_otel._model.trace_links import NO_SPAN, context_of
from agent_otel._runtime import forks, threads
from agent_otel._runtime.guard import guarded
from agent_otel._runtime.health import Labels

BATCH_SIZE = 4096
_MAX_BATCHES = 25
_SDK_BOUNDS = (0, 5, 10, 25, 50, 75, 100, 250, 500, 750, 1000, 2500, 5000, 7500, 10000)

Source = Operation | EventContext  # where a value comes from, for its exemplar


class HistogramSeries:
    """One series of an SDK histogram."""

    def __init__(self, histogram: Histogram, bounds: Sequence[float] | None, labels: Labels) -> None:
        self._histogram = histogram
        self._attributes = dict(labels)
        self.bounds = bounds or _SDK_BOUNDS

    def write(self, values: list[float], exemplars: list[tuple[float, Source]]) -> None:
        """The value of each exemplar is among `values` too."""
        for value, _ in exemplars:
            values.remove(value)
        record_many(self._histogram, values, self._attributes, NO_SPAN)
        for value, source in sorted(exemplars, key=lambda exemplar: _time_of(exemplar[1])):
            record_at(self._histogram, value, _time_of(source), self._attributes, context_of(source))


class NumberSeries:
    """One series of an SDK counter or gauge."""

    def __init__(self, record: Callable[[float, dict[str, str], Context], None], labels: Labels) -> None:
        self._record = record
        self._attributes = dict(labels)

    def write(self, value: float, source: Source) -> None:
        if abs(value) >= 2**31:  # a sum of integers past 64 bits would fail the encoding of every metric
            value = float(value)
        # An exemplar must lead to a trace that exists.
        self._record(value, self._attributes, context_of(source) if source.exported else NO_SPAN)


def _time_of(source: Source) -> int:
    if isinstance(source, Operation):
        return source.end_ns or source.start_ns
    return source.time_ns


class _Batch:
    """The values of one stretch of time."""

    def __init__(self) -> None:
        self.size = 0
        self.values: defaultdict[HistogramSeries, list[float]] = defaultdict(list)
        # A bucket keeps one exemplar, so only its latest value from an exported trace needs a source.
        self.exemplars: defaultdict[HistogramSeries, dict[int, tuple[float, Source]]] = defaultdict(dict)
        self.numbers: list[tuple[NumberSeries, float, Source]] = []

    def write(self) -> None:
        for histogram, values in self.values.items():
            guarded(histogram.write)(values, list(self.exemplars[histogram].values()))
        write_number = guarded(NumberSeries.write)
        for number in self.numbers:
            write_number(*number)


class SampleBuffer:
    """Values that the SDK has yet to get. They are added only under the process lock."""

    def __init__(self) -> None:
        self._reset_after_fork()
        forks.in_child_while_alive(self._reset_after_fork)

    def _reset_after_fork(self) -> None:
        self._pending = _Batch()
        self._batches: deque[_Batch] = deque()
        self._writing: Any = _thread.RLock()

    def add(self, series: HistogramSeries, value: float, source: Source) -> None:
        """Its last lines call nothing, so an interruption leaves the value either added or not."""
        if self._pending.size >= BATCH_SIZE:
            self._make_room()
        batch = self._pending
        if source.exported:
            batch.exemplars[series][bisect_left(series.bounds, value)] = (value, source)
        batch.values[series] += (value,)
        batch.size += 1

    def add_number(self, series: NumberSeries, value: float, source: Source) -> None:
        if self._pending.size >= BATCH_SIZE:
            self._make_room()
        self._pending.numbers.append((series, value, source))
        self._pending.size += 1

    def _make_room(self) -> None:
        """Have a thread write what is pending. Where none can, or it falls far behind, the caller does."""
        self.close_batch()
        if len(self._batches) > _MAX_BATCHES or not threads.start_from_hook(self.write):
            self._write_batches()

    def close_batch(self) -> None:
        if self._pending.size:
            fresh = _Batch()
            self._batches += (self._pending,)
            self._pending = fresh

    def write(self) -> None:
        """Give the closed batches to the SDK. Returns once it has them all, whichever thread took them."""
        try:
            self._writing.acquire()
            self._write_batches()
        finally:
            if self._writing._is_owned():
                self._writing.release()

    def _write_batches(self) -> None:
        while self._batches:
            try:
                batch = self._batches.popleft()
            except IndexError:  # another thread took it
                return
            batch.write()
