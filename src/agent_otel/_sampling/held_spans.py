"""The ended spans of traces that were not sampled, held in case something keeps the trace. Runs under the process lock.

A trace is held for as long as any of its span objects lives. A task that outlives the root holds its parent span in its
context, so a failure there still finds the whole trace; and a finished trace goes at once, not after a timeout.
"""

import time
from collections import OrderedDict, deque
from dataclasses import dataclass, field

from opentelemetry.sdk.trace import ReadableSpan

from agent_otel._config.settings import Settings
from agent_otel._runtime import health, log

_MAX_KEPT_IDS = 10_000


@dataclass(slots=True, eq=False)
class Trace:
    id: int
    live_spans: int = 0
    open_spans: int = 0
    held: deque[ReadableSpan] = field(default_factory=deque)
    kept: bool = False
    incomplete: bool = False


class Hold:
    def __init__(self, settings: Settings) -> None:
        self._max_spans, self._max_bytes = settings.hold_max_spans, settings.hold_max_bytes
        self._max_seconds = settings.hold_max_seconds
        self.traces: dict[int, Trace] = {}
        self.kept_ids: OrderedDict[int, bool] = OrderedDict()  # and whether each is incomplete
        self._finished: OrderedDict[Trace, None] = OrderedDict()  # all ended, but something still refers to a span
        self._spans: OrderedDict[int, tuple[Trace, int, float]] = OrderedDict()  # oldest first; size and time
        self._bytes = 0
        self._trim_at = 0.0

    def fullness(self) -> tuple[int, int]:
        return len(self._spans), self._bytes

    def started(self, trace_id: int, has_unsampled_local_parent: bool) -> None:
        trace = self.traces.get(trace_id)
        if trace is None:
            trace = self.traces[trace_id] = Trace(trace_id, kept=trace_id in self.kept_ids)
            trace.incomplete = self.kept_ids.get(trace_id, has_unsampled_local_parent)
        elif not trace.open_spans:
            self._finished.pop(trace, None)
        trace.live_spans += 1
        trace.open_spans += 1

    def ended(self, trace: Trace) -> None:
        trace.open_spans -= 1
        if not trace.open_spans:
            self._finished[trace] = None

    def collected(self, trace_id: int) -> None:
        if (trace := self.traces.get(trace_id)) is not None:
            trace.live_spans -= 1
            if not trace.live_spans:
                self._take(trace)
                self._finished.pop(trace, None)
                del self.traces[trace_id]

    def hold(self, trace: Trace, span: ReadableSpan, size: int) -> None:
        now = time.monotonic()
        trace.held.append(span)
        self._spans[id(span)] = (trace, size, now)
        self._bytes += size
        if len(self._spans) > self._max_spans or self._bytes > self._max_bytes or now > self._trim_at:
            self.trim(now)

    def keep(self, trace_id: int) -> tuple[list[ReadableSpan], bool]:
        """The spans that were held, and whether any had been dropped."""
        self.trim(time.monotonic())
        trace = self.traces.get(trace_id) or Trace(trace_id)
        trace.kept, self.kept_ids[trace_id] = True, trace.incomplete
        if len(self.kept_ids) > _MAX_KEPT_IDS:
            self.kept_ids.popitem(last=False)
        return self._take(trace), trace.incomplete

    def trim(self, now: float) -> None:
        self._trim_at = now + 1
        while self._spans:
            trace, _, since = next(iter(self._spans.values()))
            if now - since > self._max_seconds:
                limit = "seconds"
            elif len(self._spans) > self._max_spans or self._bytes > self._max_bytes:
                limit = "spans" if len(self._spans) > self._max_spans else "bytes"
            else:
                return
            if self._finished:  # these were not going to be exported, so they go first and are no loss
                finished, _ = self._finished.popitem(last=False)
                finished.incomplete |= bool(self._take(finished))
                continue
            self._bytes -= self._spans.pop(id(trace.held.popleft()))[1]
            trace.incomplete = True
            health.dropped(f"hold_max_{limit}")
            advice = (
                f"a trace that is kept may now lack its oldest spans: OTEL_AGENT_HOLD_MAX_{limit.upper()} was reached"
            )
            log.once.warn(advice, advice)

    def _take(self, trace: Trace) -> list[ReadableSpan]:
        spans = list(trace.held)
        trace.held.clear()
        for span in spans:
            self._bytes -= self._spans.pop(id(span))[1]
        return spans
