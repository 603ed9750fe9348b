"""Values on their way to the SDK's histograms, and to the application's own counters and gauges.

The SDK takes locks to record a value. A finalizer or a signal handler can make a span while its thread holds one of
them, and on Python 3.14 a handler's exception can leave one held. So the application's thread only adds to a list. The
values reach the SDK as a collection begins, or on a short-lived thread when many wait.
"""

import _thread
from bisect import bisect_left
from collections import defaultdict, deque
from collections.abc import Callable, Sequence
from typing import Any, Protocol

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


class SdkSeries(Protocol):
    """One series of one of the SDK's synchronous instruments."""

    def write(self, samples: "list[Sample]") -> None: ...


Sample = tuple[SdkSeries, float, Source]


class SampleBuffer:
    """Samples that the SDK has yet to get. `pending` is changed only under the process lock."""

    def __init__(self) -> None:
        self._reset_after_fork()
        forks.in_child_while_alive(self._reset_after_fork)

    def _reset_after_fork(self) -> None:
        self.pending: list[Sample] = []
        self._batches: deque[list[Sample]] = deque()
        self._writing: Any = _thread.RLock()

    def add(self, series: SdkSeries, value: float, source: Source) -> None:
        if len(self.pending) >= BATCH_SIZE:
            self.make_room()
        self.pending.append((series, value, source))

    def make_room(self) -> None:
        """Have a thread write what is pending. Where none can, or it falls far behind, the caller does."""
        self.close_batch()
        if len(self._batches) > _MAX_BATCHES or not threads.start_from_hook(self.write):
            self._write_batches()

    def close_batch(self) -> None:
        if batch := self.pending:
            self.pending = []
            self._batches += (batch,)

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
            by_series = defaultdict(list)
            for sample in batch:
                by_series[sample[0]].append(sample)
            for series, samples in by_series.items():
                guarded(series.write)(samples)


def _exemplar_context(source: Source) -> Context:
    """An exemplar must lead to a trace that exists."""
    return context_of(source) if source.exported else NO_SPAN


class HistogramSeries:
    """One series of an SDK histogram."""

    def __init__(self, histogram: Histogram, bounds: Sequence[float] | None, labels: Labels) -> None:
        self._histogram = histogram
        self._bounds = bounds or _SDK_BOUNDS
        self._attributes = dict(labels)

    def write(self, samples: list[Sample]) -> None:
        """A bucket keeps one exemplar, so only its latest value from an exported trace is recorded with a context."""
        latest = {
            bisect_left(self._bounds, value): index
            for index, (_, value, source) in enumerate(samples)
            if source.exported
        }
        exemplars = set(latest.values())
        others = [value for index, (_, value, _) in enumerate(samples) if index not in exemplars]
        record_many(self._histogram, others, self._attributes, NO_SPAN)
        for index in sorted(exemplars):
            _, value, source = samples[index]
            time_ns = (source.end_ns or source.start_ns) if isinstance(source, Operation) else source.time_ns
            record_at(self._histogram, value, time_ns, self._attributes, context_of(source))


class NumberSeries:
    """One series of an SDK counter or gauge."""

    def __init__(self, record: Callable[[float, dict[str, str], Context], None], labels: Labels) -> None:
        self._record = record
        self._attributes = dict(labels)

    def write(self, samples: list[Sample]) -> None:
        for _, value, source in samples:
            if abs(value) >= 2**31:  # a sum of integers past 64 bits would fail the encoding of every metric
                value = float(value)
            self._record(value, self._attributes, _exemplar_context(source))
