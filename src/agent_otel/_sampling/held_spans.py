"""The ended spans of traces that were not sampled, held in case something keeps the trace. Runs under the process lock.

A trace is held for as long as any of its span objects lives. A task that outlives the root holds its parent span in its
context, so a failure there still finds the whole trace; and a finished trace goes at once, not after a timeout.

An exception from a signal handler can cut any method short, so each can be run again, and none relies on the last.
"""

import time
from collections import OrderedDict
from dataclasses import dataclass, field

from opentelemetry.sdk.trace import ReadableSpan

from agent_otel._config.settings import Settings
from agent_otel._runtime import health, log

_MAX_KEPT_IDS = 10_000


@dataclass(slots=True, eq=False)
class Trace:
    """A trace that was not sampled, and some of whose span objects still live."""

    live_spans: set[int] = field(default_factory=set)
    open_spans: set[int] = field(default_factory=set)
    held: dict[int, ReadableSpan] = field(default_factory=dict)  # by the span's identity
    is_kept: bool = False
    is_incomplete: bool = False  # some of its spans have been let go


class HeldSpans:
    """All held spans, within the limits on their number, size and age."""

    def __init__(self, settings: Settings) -> None:
        self._max_spans = settings.hold_max_spans
        self._max_bytes = settings.hold_max_bytes
        self._max_seconds = settings.hold_max_seconds
        self.traces: dict[int, Trace] = {}
        self.kept_ids: OrderedDict[int, bool] = OrderedDict()  # and whether each is incomplete
        self._finished: OrderedDict[Trace, None] = OrderedDict()  # all ended, but something still refers to a span
        self._spans: OrderedDict[int, tuple[Trace, int, float]] = OrderedDict()  # oldest first; size and time
        self._bytes = 0
        self._trim_at = 0.0

    def fullness(self) -> tuple[int, int]:
        return len(self._spans), self._bytes

    def started(self, trace_id: int, span_key: int, has_unsampled_local_parent: bool) -> None:
        trace = self.traces.get(trace_id)
        if trace is None:
            trace = Trace(is_kept=trace_id in self.kept_ids)
            trace.is_incomplete = self.kept_ids.get(trace_id, has_unsampled_local_parent)
            self.traces[trace_id] = trace
        elif not trace.open_spans:
            self._finished.pop(trace, None)
        trace.live_spans.add(span_key)
        trace.open_spans.add(span_key)

    def ended(self, trace: Trace, span_key: int) -> None:
        trace.open_spans.discard(span_key)
        if not trace.open_spans:
            self._finished[trace] = None

    def collected(self, trace_id: int, span_key: int) -> None:
        """A span's object is gone. With the last of a trace's, nothing can keep the trace any more."""
        if (trace := self.traces.get(trace_id)) is not None:
            trace.live_spans.discard(span_key)
            if not trace.live_spans:
                self.release(trace)
                self._finished.pop(trace, None)
                del self.traces[trace_id]

    def hold(self, trace: Trace, span: ReadableSpan, size: int) -> None:
        now = time.monotonic()
        key = id(span)
        if key not in self._spans:
            trace.held[key] = span
            self._spans[key] = (trace, size, now)
            self._bytes += size
        if len(self._spans) > self._max_spans or self._bytes > self._max_bytes or now > self._trim_at:
            self.trim(now)

    def keep(self, trace_id: int) -> Trace:
        """Mark a trace as kept. The caller passes its held spans on, and then calls `release`."""
        self.trim(time.monotonic())
        trace = self.traces.get(trace_id) or Trace()
        trace.is_kept = True
        self.kept_ids[trace_id] = trace.is_incomplete
        if len(self.kept_ids) > _MAX_KEPT_IDS:
            self.kept_ids.popitem(last=False)
        return trace

    def release(self, trace: Trace) -> None:
        for key in list(trace.held):
            self._let_go(trace, key)

    def trim(self, now: float) -> None:
        """Let the oldest spans go, until all limits hold."""
        self._trim_at = now + 1
        while self._spans:
            key, (trace, _, held_at) = next(iter(self._spans.items()))
            limit = self._limit_passed(now - held_at)
            if limit is None:
                return
            if self._finished:  # these were not going to be exported, so they go first and are no loss
                finished, _ = self._finished.popitem(last=False)
                finished.is_incomplete |= bool(finished.held)
                self.release(finished)
                continue
            trace.is_incomplete = True
            self._let_go(trace, key)
            health.dropped(f"hold_max_{limit}")
            advice = (
                f"a trace that is kept may now lack its oldest spans: OTEL_AGENT_HOLD_MAX_{limit.upper()} was reached"
            )
            log.once.warn(advice, advice)

    def _limit_passed(self, oldest_seconds: float) -> str | None:
        if oldest_seconds > self._max_seconds:
            return "seconds"
        if len(self._spans) > self._max_spans:
            return "spans"
        if self._bytes > self._max_bytes:
            return "bytes"
        return None

    def _let_go(self, trace: Trace, key: int) -> None:
        """Makes no call, so that no signal handler can come between these changes."""
        self._bytes -= self._spans[key][1]
        del self._spans[key]
        del trace.held[key]
