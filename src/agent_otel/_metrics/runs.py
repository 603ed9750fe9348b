"""The cost and the calls of each root run.

A histogram cannot be corrected, and a run's totals can change after its root has ended: a stream outlives it, or the
price list is still loading. So each value waits until it is final.
"""

import time
from collections import deque
from collections.abc import Callable, Container
from typing import NamedTuple

from agent_otel._metrics.samples import HistogramSeries, SampleBuffer
from agent_otel._model.operation import Operation, Run

_BATCH_SIZE = 128
_MAX_WAITING = 1000
_MAX_WAIT_SECONDS = 600


class RunSeries(NamedTuple):
    """The histograms' series for one set of labels."""

    model_calls: HistogramSeries
    tool_calls: HistogramSeries
    cost: HistogramSeries


class _EndedRun:
    """A root that has ended, and how many of its values have been recorded."""

    __slots__ = ("ended_at", "recorded", "root", "series")

    def __init__(self, root: Operation, series: RunSeries) -> None:
        self.root = root
        self.series = series
        self.recorded = 0
        self.ended_at = time.monotonic()


def is_run(root: Operation) -> bool:
    """Whether a root gets the histograms' values. A lone call is no run, and an abandoned run has no final totals."""
    if root.kind == "model" or root.status == "abandoned":
        return False
    return root.kind in ("workflow", "agent") or root.run.step_count > 0


class RunMetrics:
    """Holds ended runs, and records their totals. A step that a signal handler interrupts can be taken again."""

    def __init__(self, samples: SampleBuffer, busy_runs: Callable[[], Container[Run]]) -> None:
        self._samples = samples
        self._busy_runs = busy_runs  # those in which an operation is still running
        self._new: deque[_EndedRun] = deque()
        self._waiting: deque[_EndedRun] = deque()

    def add(self, root: Operation, series: RunSeries) -> None:
        if self._new and self._new[-1].root is root:
            return
        if len(self._new) >= _BATCH_SIZE:
            self._record_new(self._busy_runs())
        self._new.append(_EndedRun(root, series))

    def prepare_collection(self) -> None:
        if not self._new and not self._waiting:
            return
        busy = self._busy_runs()
        self._record_new(busy)
        oldest = time.monotonic() - _MAX_WAIT_SECONDS
        self._waiting = deque(
            ended for ended in self._waiting if not self._record(ended, busy) and ended.ended_at > oldest
        )

    def _record_new(self, busy: Container[Run]) -> None:
        while self._new:
            if not self._record(self._new[0], busy):
                if len(self._waiting) >= _MAX_WAITING:
                    self._record(self._waiting[0], busy)  # its last chance
                    del self._waiting[0]
                self._waiting.append(self._new[0])
            del self._new[0]

    def _record(self, ended: _EndedRun, busy: Container[Run]) -> bool:
        """Record what is final. True once all is."""
        run = ended.root.run
        if run in busy:
            return False
        values: tuple[float, ...] = (run.model_calls, run.tool_calls)
        if not run.unpriced_calls and not run.unmetered_calls:
            values += (max(run.cost, 0.0),)  # corrections can leave a rounding error
        while ended.recorded < len(values):
            self._samples.add(ended.series[ended.recorded], values[ended.recorded], ended.root)
            ended.recorded += 1
        return ended.recorded == len(ended.series)
