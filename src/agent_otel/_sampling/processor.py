"""Passes on the spans of sampled and of kept traces, each with its weight."""

import time
import weakref
from collections import deque
from collections.abc import Callable
from typing import Any

from opentelemetry.context import Context
from opentelemetry.sdk.trace import ReadableSpan, Span, SpanProcessor
from opentelemetry.trace import DEFAULT_TRACE_STATE, SpanContext, TraceFlags

from agent_otel._compat.edited_span import EditedSpan
from agent_otel._compat.spans import attributes_of
from agent_otel._config.settings import Settings
from agent_otel._delivery.sizes import size_of_span
from agent_otel._model import keys
from agent_otel._runtime import active, forks, health
from agent_otel._runtime.guard import guarded, report_bug
from agent_otel._runtime.lock import defer, has_deferred, run_locked
from agent_otel._sampling.held_spans import HeldSpans
from agent_otel._sampling.rules import KeepRules
from agent_otel._sampling.threshold import EVERY_TRACE, sample_rate, threshold_of, with_threshold

_MAX_UNNOTED = 64


class _Watch(weakref.ref[Span]):
    """Tells us when the object of a span that was not sampled is gone."""

    __slots__ = ("context", "parent")
    context: SpanContext  # its identity stands for the span's, since ids repeat where `random` is seeded
    parent: SpanContext | None


class KeepingProcessor(SpanProcessor):
    """Stands before the exporting processors, and holds what was not sampled until a rule keeps its trace.

    `prepare` has the last word on each span before the processors behind this one get it.
    """

    def __init__(
        self,
        behind: list[SpanProcessor],
        settings: Settings,
        rules: KeepRules,
        prepare: Callable[[ReadableSpan], ReadableSpan] | None = None,
    ) -> None:
        self._behind = behind
        self._settings = settings
        self._rules = rules
        self._prepare = prepare
        active.exports_conventions |= settings.conventions
        self._reset_after_fork()
        forks.in_child_while_alive(self._reset_after_fork)
        health.watch_buffer("held_spans", self._fullness)

    def _reset_after_fork(self) -> None:
        self._held = HeldSpans(self._settings)
        self._watches: dict[int, _Watch] = {}
        self._started: deque[_Watch] = deque()  # noted at the next end, which saves a turn at the lock
        self._collected: deque[_Watch] = deque()
        self._on_collected = self._collected.append
        self._rescued: deque[tuple[ReadableSpan, bool]] = deque()  # passed on outside the lock: a processor may block

    def on_start(self, span: Span, parent_context: Context | None = None) -> None:
        try:
            context = span.get_span_context()
            if not context.trace_flags.sampled and self._rules.can_keep:
                watch = _Watch(span, self._on_collected)
                watch.context = context
                watch.parent = span.parent
                self._watches[id(watch)] = watch
                self._started.append(watch)
                if len(self._started) > _MAX_UNNOTED:
                    run_locked(self._note_starts)
            for processor in self._behind:
                processor.on_start(span, parent_context)
        except Exception as error:
            report_bug(self.on_start, error)

    def _on_ending(self, span: Span) -> None:
        for processor in self._behind:
            processor._on_ending(span)

    def on_end(self, span: ReadableSpan) -> None:
        try:
            context = span.context
            keeps = self._rules.keeps(span)
            if not context.trace_flags.sampled:
                if not self._rules.can_keep:
                    return
                if not keeps and has_deferred() and context.trace_id not in self._held.kept_ids:
                    defer(self._ended, span, keeps)  # whatever keeps the trace later runs this first
                else:
                    run_locked(self._ended, span, keeps)
            elif keeps:
                run_locked(self._keep, span)
            elif (incomplete := self._held.kept_ids.get(context.trace_id)) is not None:
                self._pass_on(_as_kept(span, incomplete))
            elif context.trace_state is DEFAULT_TRACE_STATE:
                self._pass_on(span)
            else:
                self._pass_on(_weighted(span))
            if self._rescued:
                self._pass_on_rescued()
        except Exception as error:
            report_bug(self.on_end, error)

    def force_flush(self, timeout_millis: int = 30_000) -> bool:
        self._catch_up()
        flushed = [processor.force_flush(timeout_millis) for processor in self._behind]
        return False not in flushed

    def shutdown(self) -> None:
        self._catch_up()
        for processor in self._behind:
            processor.shutdown()

    def _fullness(self) -> tuple[int, int]:
        self._catch_up()
        return self._held.fullness()

    @guarded
    def _catch_up(self) -> None:
        run_locked(self._note_starts)
        run_locked(self._held.trim, time.monotonic())
        self._pass_on_rescued()

    def _note_starts(self) -> None:
        """Also notes the spans that have been collected: only those of before now, whose starts are sure to be noted.

        Each leaves its queue only afterwards, so that an interruption loses none.
        """
        collected = len(self._collected)
        while self._started:
            watch = self._started[0]
            parent = watch.parent
            is_under_unsampled = parent is not None and not parent.is_remote and not parent.trace_flags.sampled
            self._held.started(watch.context.trace_id, id(watch.context), is_under_unsampled)
            del self._started[0]
        for _ in range(collected):
            watch = self._collected[0]
            self._held.collected(watch.context.trace_id, id(watch.context))
            self._watches.pop(id(watch), None)
            del self._collected[0]

    def _ended(self, span: ReadableSpan, keeps: bool) -> None:
        self._note_starts()
        context = span.context
        trace = self._held.traces.get(context.trace_id)
        if keeps:
            self._keep(span)
        elif trace is not None and trace.is_kept:
            self._rescued.append((span, trace.is_incomplete))
        elif trace is not None:
            self._held.hold(trace, span, size_of_span(span))
        elif (incomplete := self._held.kept_ids.get(context.trace_id)) is not None:  # as this waited in a batch
            self._rescued.append((span, incomplete))
        if trace is not None:
            self._held.ended(trace, id(context))

    def _keep(self, span: ReadableSpan) -> None:
        self._note_starts()
        trace = self._held.keep(span.context.trace_id)
        for processor in self._behind:
            if trace.held and hasattr(processor, "expect_burst"):
                processor.expect_burst(len(trace.held))
        self._rescued.extend([(each, trace.is_incomplete) for each in (*trace.held.values(), span)])
        self._held.release(trace)

    def _pass_on_rescued(self) -> None:
        while self._rescued:
            try:
                span, incomplete = self._rescued.popleft()
            except IndexError:  # another thread took it
                return
            self._pass_on(_as_kept(span, incomplete))

    def _pass_on(self, span: ReadableSpan) -> None:
        if self._prepare is not None:
            span = self._prepare(span)
        for processor in self._behind:
            processor.on_end(span)


def pass_on_kept(processor: KeepingProcessor) -> None:
    """A flush that does not wait for the processors behind. Not a method, which a public subclass would inherit."""
    processor._catch_up()


def stop_reporting(processor: KeepingProcessor) -> None:
    """Take its buffer out of our health metrics."""
    health.forget_buffer(processor._fullness)


def _weighted(span: ReadableSpan) -> ReadableSpan:
    """The span with the number of traces that its own stands for, if its trace state tells."""
    threshold = threshold_of(span.context.trace_state)
    rate = threshold and sample_rate(threshold)
    if not rate:
        return span
    return EditedSpan(span, attributes={**attributes_of(span), keys.SAMPLE_RATE: rate})


def _as_kept(span: ReadableSpan, incomplete: bool) -> ReadableSpan:
    """The span of a kept trace. It is exported at any rate, so its weight is 1."""
    context = span.context
    added: dict[str, Any] = {keys.TRACE_INCOMPLETE: True} if incomplete else {}
    is_weighted = threshold_of(context.trace_state) is not None or keys.SAMPLE_RATE in attributes_of(span)
    if is_weighted or not context.trace_flags.sampled:
        added[keys.SAMPLE_RATE] = 1
        flags = TraceFlags(context.trace_flags | TraceFlags.SAMPLED)
        state = with_threshold(context.trace_state, EVERY_TRACE)
        context = SpanContext(context.trace_id, context.span_id, context.is_remote, flags, state)
    if not added:
        return span
    return EditedSpan(span, context=context, attributes={**attributes_of(span), **added})
