"""The span processor: follows every span, and feeds those that matter to the tracker."""

import sys
import time
from collections import deque
from collections.abc import Sequence
from typing import cast

from opentelemetry.context import Context, get_current
from opentelemetry.sdk.trace import ReadableSpan, Span, SpanProcessor
from opentelemetry.trace import Span as AnySpan
from opentelemetry.trace import SpanContext, Tracer, get_current_span

from agent_otel._compat.spans import has_events
from agent_otel._config.settings import Settings
from agent_otel._dialects import registry
from agent_otel._model import content, keys, values
from agent_otel._model.events import AgentEvent
from agent_otel._model.operation import Details, Operation
from agent_otel._model.protocols import Observer, content_named_by
from agent_otel._model.session import CONTEXT_KEY, SessionContext
from agent_otel._pipeline.contents import export_content
from agent_otel._pipeline.node import Node
from agent_otel._pipeline.notes import Notes, scores_on
from agent_otel._pipeline.observers import Observers
from agent_otel._pipeline.outcome import ABANDONED, outcome_of
from agent_otel._pipeline.placement import Placer
from agent_otel._pipeline.tracker import Tracker
from agent_otel._pricing import bundled
from agent_otel._pricing.book import PriceBook
from agent_otel._runtime import active, forks
from agent_otel._runtime.guard import guarded, report_bug
from agent_otel._runtime.lock import read_locked, run_locked

_DAY_SECONDS = 86_400
_PRICE_WAIT_SECONDS = 3


class Pipeline(SpanProcessor):
    """Also the runtime that the API talks to. A span that is not agent-related takes no lock here."""

    def __init__(
        self, settings: Settings, observers: Sequence[Observer], env: str | None = None, tracer: Tracer | None = None
    ) -> None:
        self.tracer, self.settings = tracer, settings
        self._observers = Observers(observers, PriceBook(settings.prices))
        self._exported_content = content_named_by(settings.capture if settings.export_content else ())
        self.exports_content = bool(self._exported_content)
        self.wanted_content = self._exported_content | self._observers.wanted_content
        self._identity = observers[0]  # two pipelines that feed the same metrics must not both count a span
        self._placer = Placer(settings, env, observers)
        self._announces_at_once = len(observers) > 1  # the metrics alone need a start no sooner than a collection
        self._closed = False
        self._by_span_id: dict[int, Node] = {}
        self._reset_after_fork()
        forks.in_child_while_alive(self._start_in_child)
        active.install(self)

    def expect_exported_failures(self, expected: bool) -> None:
        self._observers.failures_are_exported = expected

    def put_off_prices(self) -> None:
        """Nothing reads the metrics, so a short program need not load the price list."""
        self._observers.costing.is_wanted = False

    def _start_in_child(self) -> None:
        """The parent's open operations are the parent's to count, but still give their labels to ours."""
        were_open, unseen = list(self._open.values()), Tracker(self._placer, Observers([], PriceBook(None)))
        self._reset_after_fork()
        self._observers.costing.waiting.clear()
        for node in self._by_span_id.values():
            node.filed_under = ()
        for node in were_open:
            guarded(unseen.understand)(node)
        for node in self._by_span_id.values():
            node.ended = True
            if node.group is not None:
                node.group.announced = node.group.finished = True
                node.group.open_spans = 0

    def _reset_after_fork(self) -> None:
        self._tracker = Tracker(self._placer, self._observers)
        self._notes = Notes(self._tracker, self._placer, self._observers)
        # By the identity of the span's context: ids repeat in an application that seeds `random`.
        self._open: dict[int, Node] = {}
        self._collected: deque[Node] = deque()
        self._on_collected = self._collected.append

    def on_start(self, span: Span, parent_context: Context | None = None) -> None:
        try:
            node = Node(span, self._on_collected)
            context, attributes, source = node.context, node.attributes, node.source
            if self._closed or self._identity in attributes.watchers:
                return
            attributes.watchers += (self._identity,)
            session_context = (parent_context and parent_context.get(CONTEXT_KEY)) or get_current().get(CONTEXT_KEY)
            parent = self._by_span_id.get(node.parent_id)
            if parent is not None and parent.context.trace_id == context.trace_id:
                session_context = session_context or parent.session_context
                if parent.source == source:
                    node.under_own_scope = parent.has_own_children = True
                # Skipping ended plain spans keeps a chain of them, each started by the last, from piling up.
                node.parent = parent.parent if parent.ended and parent.group is None else parent
            if isinstance(session_context, SessionContext) and session_context.attributes:
                self._enter_scope(span, node, session_context, parent)
            self._open[id(context)] = self._by_span_id[node.span_id] = node
            if source != keys.SCOPE and (registry.for_scope(source) is not None or node.is_marked()):
                node.candidate = True
                run_locked(self._tracker.rivals.add, node)
            if self._collected:
                self._forget_collected()
        except Exception as error:
            report_bug(self.on_start, error)

    def _enter_scope(self, span: Span, node: Node, session_context: SessionContext, parent: Node | None) -> None:
        node.session_context = session_context
        span.set_attributes(
            {key: value for key, value in session_context.attributes.items() if key not in node.attributes}
        )
        opens_turn = session_context.turn is not None and (
            parent is None or parent.session_context.turn is not session_context.turn
        )
        if opens_turn and ("turn", "input") in self._exported_content:
            span.set_attributes(
                values.attributes({content.TURN_INPUT: session_context.turn and session_context.turn.input})
            )

    def on_end(self, span: ReadableSpan) -> None:
        try:
            node = self._open.get(key := id(span.context))
            if node is None:
                return
            if has_events(span):
                for score in scores_on(span):
                    run_locked(self._notes.note, score, node, node.context, None)
            if node.candidate or node.details is not None or node.group is not None or node.is_marked():
                passing = None if node.source == keys.SCOPE or id(sys.exception()) == node.handling else sys.exception()
                run_locked(self._end, node, span, passing)
            else:
                node.ended = True
            self._open.pop(key, None)  # last, so that a span that we fail on is abandoned, not lost
        except Exception as error:
            report_bug(self.on_end, error)

    def _end(self, node: Node, span: ReadableSpan, passing: BaseException | None) -> None:
        node.name, outcome = span.name, outcome_of(span, node.attributes.everything(), passing)
        self._tracker.end(node, outcome, span.end_time or time.time_ns())

    def begin(self, span: AnySpan, details: Details) -> None:
        if (node := self._open.get(id(span.get_span_context()))) is not None:
            node.details = details
            if self._announces_at_once:
                run_locked(self._tracker.understand, node)

    def finishing(self, span: AnySpan, details: Details) -> None:
        if isinstance(span, Span):
            export_content(span, details, self._exported_content)

    def note(self, event: AgentEvent) -> None:
        context = get_current_span().get_span_context()
        session_context = cast(SessionContext | None, get_current().get(CONTEXT_KEY))
        run_locked(self._notes.note, event, self._node_of(context), context, session_context)

    def _node_of(self, context: SpanContext) -> Node | None:
        return self._open.get(id(context)) or self._by_span_id.get(context.span_id)

    def note_on(self, operation: Operation, event: AgentEvent) -> None:
        run_locked(self._notes.note_on, operation, event)

    def current_operation(self) -> Operation | None:
        nearest = read_locked(self._tracker.nearest, self._node_of(get_current_span().get_span_context()))
        return nearest.group.operation if nearest is not None and nearest.group is not None else None

    def update_totals(self, with_prices: bool) -> None:
        run_locked(self._tracker.settler.release_due)
        costing = self._observers.costing
        if with_prices and costing.waiting and bundled.wait(_PRICE_WAIT_SECONDS):
            run_locked(costing.catch_up)

    def catch_up(self, seconds: float = _PRICE_WAIT_SECONDS, *, flushing: bool = False) -> bool:
        """Read the open spans, so that observers see what runs now. False if prices did not load in `seconds`."""
        self._forget_collected()
        run_locked(self._read_open_spans)
        run_locked(lambda: self._tracker.settler.release_due(flushing=flushing))
        if flushing:
            run_locked(self._observers.flush)
        costing = self._observers.costing
        if costing.is_due() and bundled.wait(seconds):
            run_locked(costing.catch_up)
        return not costing.is_due()

    def cancel_open_spans(self) -> None:
        """The process is about to die. Children go first."""
        for node in reversed(self._open.copy().values()):
            if (span := node()) is not None and span.is_recording():
                span.set_attribute(keys.STATUS, "cancelled")
                span.end()

    def _read_open_spans(self) -> None:
        day_ago = time.monotonic() - _DAY_SECONDS
        for node in self._open.copy().values():
            if node.opened_at < day_ago:
                self._abandon(node)
            else:
                self._tracker.understand(node)

    def _forget_collected(self) -> None:
        while self._collected:
            try:
                node = self._collected.popleft()
            except IndexError:  # another thread took it
                return
            if self._by_span_id.get(node.span_id) is node:
                self._by_span_id.pop(node.span_id, None)
            if self._open.pop(id(node.context), None) is not None:
                run_locked(self._abandon, node)

    def _abandon(self, node: Node) -> None:
        if not node.ended:
            self._tracker.end(node, ABANDONED, time.time_ns())

    def force_flush(self, timeout_millis: int = 30_000) -> bool:
        return self.catch_up(timeout_millis / 1000, flushing=True)

    def tick(self) -> None:
        self.catch_up(0)
        run_locked(self._observers.tick)

    def shutdown(self) -> None:
        self.close(_PRICE_WAIT_SECONDS)

    def close(self, price_seconds: float) -> None:
        if self._closed:
            return
        self._closed = True
        active.uninstall(self)
        self._forget_collected()
        for node in reversed(self._open.copy().values()):
            run_locked(self._abandon, node)
        self._open.clear()
        run_locked(self._tracker.settler.release_all)
        self.catch_up(price_seconds, flushing=True)
        run_locked(self._observers.costing.give_up)
