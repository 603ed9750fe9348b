"""The span processor: the pipeline's entrance, for the SDK and for our own API."""

import functools
import sys
import time
import weakref
from collections import deque
from collections.abc import Sequence

from opentelemetry.context import Context, get_current
from opentelemetry.sdk.trace import ReadableSpan, Span, SpanProcessor
from opentelemetry.trace import Span as AnySpan
from opentelemetry.trace import SpanContext, StatusCode, Tracer, get_current_span

from agent_otel._compat.spans import ending_of, is_stuck, restore_limit
from agent_otel._config.settings import Settings
from agent_otel._model import content, keys, values
from agent_otel._model.events import AgentEvent, Score
from agent_otel._model.limits import Limits
from agent_otel._model.operation import Budget, Details, Operation
from agent_otel._model.protocols import Brake, Observer, content_named_by
from agent_otel._model.session import CONTEXT_KEY, NO_SESSION, SessionContext, innermost
from agent_otel._pipeline.admission import Admission, next_tool_call
from agent_otel._pipeline.ancestry import Ancestry
from agent_otel._pipeline.attribute_limit import within_limit
from agent_otel._pipeline.content import export_content
from agent_otel._pipeline.conventions import MissingAttributes
from agent_otel._pipeline.costs import Costs
from agent_otel._pipeline.dispatch import Dispatcher
from agent_otel._pipeline.evaluations import scores_on
from agent_otel._pipeline.events import Events
from agent_otel._pipeline.operations import Operations
from agent_otel._pipeline.remote_links import pass_ids_up
from agent_otel._pipeline.span_record import SpanRecord
from agent_otel._pipeline.status import ABANDONED, CANCELLED, OK, Outcome, outcome_of
from agent_otel._pipeline.tracked import ENDED
from agent_otel._pipeline.unfinished import note_plain_end
from agent_otel._pricing import bundled
from agent_otel._pricing.book import PriceBook
from agent_otel._runtime import active, forks
from agent_otel._runtime.guard import guarded, report_bug
from agent_otel._runtime.lock import defer, read_locked, run_deferred, run_locked

_DAY_SECONDS = 86_400
_PRICE_WAIT_SECONDS = 3
_LIMITS_PRICE_WAIT_SECONDS = 30
_MAX_COLLECTED = 16  # records that wait to be forgotten, which is cheaper for several at once

OpenSpans = dict[int, SpanRecord]  # by the identity of the span's context: ids repeat where `random` is seeded

# Two pipelines that feed the same metrics must not both count a span, so each can see the other's.
_open_spans_by_metrics: weakref.WeakKeyDictionary[Observer, list[OpenSpans]] = weakref.WeakKeyDictionary()


class Pipeline(SpanProcessor):
    """Keeps a record of every span, and passes on those that are operations. It is also the API's `Runtime`.

    The first of its observers is the metrics. Only the end of an agent-related span takes the process lock.
    """

    def __init__(
        self,
        settings: Settings,
        observers: Sequence[Observer],
        brake: Brake,
        env: str | None = None,
        tracer: Tracer | None = None,
    ) -> None:
        self.tracer = tracer
        self.settings = settings
        self._ancestry = Ancestry(settings, env, observers)
        self._dispatcher = Dispatcher(observers, Costs(PriceBook(settings.prices)))
        self._exported_content = content_named_by(settings.capture if settings.export_content else ())
        self.exports_content = bool(self._exported_content)
        self.wanted_content = self._exported_content | self._dispatcher.wanted_content
        self._starts_at_once = len(observers) > 1  # the metrics alone need a start no sooner than a collection
        self._may_defer = not self._starts_at_once and not settings.correlation_id  # nothing is added to the span
        self._is_closed = False

        self._open: OpenSpans = {}
        self._all_open = _open_spans_by_metrics.setdefault(observers[0], [])
        self._all_open.append(self._open)
        self._by_span_id: dict[int, SpanRecord] = {}  # ended ones too, while their span's object lives
        self._collected: deque[SpanRecord] = deque()
        self._on_collected = self._collected.append  # a builtin, in which no signal handler can run
        self._wait_for_prices = self.wait_for_prices  # bound once, since each exported span refers to it
        self._brake = brake
        self._build_parts()
        self._admits = brake.is_set or settings.control  # if not, nothing is ever raised
        self.checks_repeats = False
        self._prepare_for((*settings.limits, *settings.always_above))
        if settings.team_budgets:
            bundled.is_ready()
        if "cost_usd" in dict(settings.always_above):  # sampling cannot wait for a price later
            bundled.wait(_LIMITS_PRICE_WAIT_SECONDS)
        forks.in_child_while_alive(self._reset_after_fork)
        active.install(self)

    def _build_parts(self) -> None:
        self._operations = Operations(self._ancestry, self._dispatcher, self._open)
        self._events = Events(self._operations, self._ancestry, self._dispatcher)
        wait_for_prices = functools.partial(self.wait_for_prices, _LIMITS_PRICE_WAIT_SECONDS)
        self._admission = Admission(self._brake, self._operations, self._ancestry, self._events, wait_for_prices)

    def expect_exported_failures(self, expected: bool) -> None:
        """Whether sampling keeps the trace of each failure, so that an exemplar may lead to it."""
        self._dispatcher.failures_are_exported = expected

    def put_off_prices(self) -> None:
        """Nothing reads the metrics, so a short program need not load the price list."""
        self._dispatcher.costs.is_wanted = False

    # The SDK's hooks.

    def on_start(self, span: Span, parent_context: Context | None = None) -> None:
        try:
            if self._is_closed:
                return
            record = SpanRecord(span, self._on_collected)
            key = id(record.context)
            for open_spans in self._all_open:
                if key in open_spans:
                    return
            session = (parent_context and parent_context.get(CONTEXT_KEY)) or get_current().get(CONTEXT_KEY)
            is_blank = record.follows_blank
            parent = self._by_span_id.get(record.parent_id)
            if parent is not None and parent.trace_id == record.trace_id:
                record.follows_blank = is_blank or parent.follows_blank
                record.remote_parent_id = parent.remote_parent_id
                session = session or parent.session_context
                record.is_in_run = parent.is_candidate or parent.is_in_run or parent.has_markers()
                if parent.session_context.accepted is not None:
                    session = innermost(session, parent.session_context)
                if parent.library == record.library:
                    record.own_parent = parent.name
                    parent.has_own_children = True
                # Skipping ended plain spans keeps a chain of them, each started by the last, from piling up.
                record.parent = parent.parent if parent.has_ended and parent.tracked is None else parent
            else:
                parent = None
            if isinstance(session, SessionContext) and (session.attributes or session.accepted):
                self._enter_session(span, record, session, parent)
            if self._admits:
                self._admission.admit(record, parent, parent_context, is_blank)
            self._by_span_id[record.span_id] = record
            self._open[key] = record
            operations = self._operations
            if record.is_candidate and (operations.matcher is not None or record.library not in operations.libraries):
                operations.candidate_started(record)
            if len(self._collected) > _MAX_COLLECTED:
                self._forget_collected()
        except Exception as error:
            report_bug(self.on_start, error)

    def _on_ending(self, span: Span) -> None:
        try:
            restore_limit(span, within_limit)
        except Exception as error:
            report_bug(self._on_ending, error)

    def on_end(self, span: ReadableSpan) -> None:
        try:
            context, name, status_code, end_ns, has_events = ending_of(span)
            key = id(context)
            record = self._open.get(key)
            if record is None or record.is_deferred:
                return
            if has_events:
                record.events = span.events
                for score in scores_on(span):
                    run_locked(self._events.evaluation_on_span, score, record)
            if record.is_candidate or record.tracked is not None or record.has_markers():
                passing = sys.exception()
                if passing is not None and (record.library == keys.SCOPE or id(passing) == record.handled_exception):
                    passing = None
                outcome = outcome_of(span, status_code, record.attributes, passing)
                record.name = name
                end_ns = end_ns or record.start_ns
                if outcome is OK and self._may_defer and not self._admits and self._operations.can_wait(record):
                    self._defer_end(span, record, end_ns)
                    return
                self._end_now(record, outcome, end_ns)
            else:
                record.has_ended = True
                if self._ancestry.joins_processes and (record.is_in_run or record.follows_blank):
                    pass_ids_up(record)
                parent = record.parent
                if status_code is StatusCode.ERROR or (parent is not None and (parent.failure or parent.resends)):
                    note_plain_end(record, span)
            if record.is_in_run or record.tracked or record.session_context.accepted is not None:
                missing = self._attach_conventions(span, record)
                if missing is not None and self._operations.matcher is None:
                    missing.settle()
            self._open.pop(key, None)  # last, so that a span that we fail on is abandoned, not lost
        except Exception as error:
            report_bug(self.on_end, error)

    def force_flush(self, timeout_millis: int = 30_000) -> bool:
        return self.catch_up(timeout_millis / 1000, flushing=True)

    def shutdown(self) -> None:
        self.close(_PRICE_WAIT_SECONDS)

    def _end_now(self, record: SpanRecord, outcome: Outcome, end_ns: int) -> None:
        if outcome.error_message is not None and not self.settings.error_messages:
            outcome = outcome._replace(error_message=None)
        if outcome.status == "error":
            record.failure = outcome
        run_locked(self._operations.end, record, record.attributes, outcome, end_ns, attempts=2)
        if record.budgets:
            self._admission.span_ended(record)

    def _attach_conventions(self, span: ReadableSpan, record: SpanRecord) -> MissingAttributes | None:
        if not active.exports_conventions:
            return None
        missing = MissingAttributes(record, self._wait_for_prices)
        setattr(span, keys.MISSING_ATTRIBUTES, missing)
        return missing

    def _defer_end(self, span: ReadableSpan, record: SpanRecord, end_ns: int) -> None:
        """Only the metrics observe, and no limit counts, so nothing needs the operation before the next collection."""
        missing = self._attach_conventions(span, record)
        record.attributes = dict(record.attributes)  # a later processor may edit the span's own
        defer(self._end_deferred, record, end_ns, missing, attempts=2)
        record.is_deferred = not record.is_done

    def _end_deferred(self, record: SpanRecord, end_ns: int, missing: MissingAttributes | None) -> None:
        record.is_deferred = False
        self._operations.end(record, record.attributes, OK, end_ns)
        if missing is not None and self._operations.matcher is None:
            missing.settle()
        self._open.pop(id(record.context), None)

    def _enter_session(
        self, span: Span, record: SpanRecord, session: SessionContext, parent: SpanRecord | None
    ) -> None:
        record.session_context = session
        span.set_attributes({key: value for key, value in session.attributes.items() if key not in record.attributes})
        turn = session.turn
        opens_turn = parent is None or parent.session_context.turn is not turn
        if turn is not None and opens_turn and ("turn", "input") in self._exported_content:
            span.set_attributes(values.attributes({content.TURN_INPUT: turn.input}))

    # What our own API calls. `Runtime` describes each.

    def begin(self, span: AnySpan, details: Details) -> None:
        if (record := self._open.get(id(span.get_span_context()))) is not None:
            record.details = details
            if details.limits:
                self.expect_limits(details.limits)
                record.budgets += (Budget(limits=details.limits, setting="limits=", start_ns=record.start_ns),)
            if self._starts_at_once:
                run_locked(self._operations.start_if_known, record)

    def expect_limits(self, limits: Limits) -> None:
        self._admits = True
        self._prepare_for(limits)

    def _prepare_for(self, limits: Limits) -> None:
        names = dict(limits)
        if "cost_usd" in names:
            bundled.is_ready()  # which begins to load the prices
        if "repeats" in names and not self.checks_repeats:
            self.checks_repeats = True
            self.wanted_content |= {("tool", "input")}
            self._dispatcher.wanted_content |= {("tool", "input")}

    def expect_tool_call(self, details: Details) -> None:
        next_tool_call.details = details

    def finishing(self, span: AnySpan, details: Details) -> None:
        if isinstance(span, Span):
            export_content(span, details, self._exported_content)

    def note(self, event: AgentEvent) -> None:
        context = get_current_span().get_span_context()
        run_locked(self._events.in_span, event, self._record_of(context), context, self.session_in(get_current()))

    def note_about(self, trace_id: int, event: AgentEvent) -> None:
        run_locked(self._events.in_trace, event, trace_id, 0, self.session_in(get_current()))

    def note_logged(self, score: Score, about: SpanContext) -> None:
        run_locked(self._events.evaluation_in_log, score, self._record_of(about), about, self.session_in(get_current()))

    def note_on(self, operation: Operation, event: AgentEvent) -> None:
        run_locked(self._events.on_operation, operation, event)

    def current_operation(self) -> Operation | None:
        tracked = read_locked(self._operations.around, self._record_of(get_current_span().get_span_context()))
        return tracked.operation if tracked else None

    def session_in(self, context: Context) -> SessionContext:
        record = self._record_of(get_current_span(context).get_span_context())
        return innermost(context.get(CONTEXT_KEY), record.session_context if record else NO_SESSION)

    def wait_for_prices(self, seconds: float = _PRICE_WAIT_SECONDS) -> None:
        if self._dispatcher.costs.waiting and bundled.wait(seconds):
            run_locked(self._dispatcher.price_waiting)

    def _record_of(self, context: SpanContext) -> SpanRecord | None:
        return self._open.get(id(context)) or self._by_span_id.get(context.span_id)

    # Upkeep, at each collection, tick and flush.

    def catch_up(self, seconds: float = _PRICE_WAIT_SECONDS, *, flushing: bool = False) -> bool:
        """Bring the observers up to date. False if the price list did not load in `seconds`."""
        run_deferred()
        self._forget_collected()
        self._show_running()
        run_locked(self._operations.release_due, flushing)
        if flushing:
            run_locked(self._dispatcher.flush)
        if self._dispatcher.costs.needs_list() and bundled.wait(seconds):
            run_locked(self._dispatcher.price_waiting)
        return not self._dispatcher.costs.needs_list()

    def tick(self) -> None:
        self.catch_up(0)
        run_locked(self._dispatcher.tick)

    def _show_running(self) -> None:
        """Start the operations of open spans. The lock is taken for one at a time, and only where there is news."""
        day_ago = time.monotonic() - _DAY_SECONDS
        for record in list(self._open.values()):
            if record() is None:  # an interruption has kept it from `_forget_collected`
                self._collected.append(record)
            elif record.has_ended:
                continue
            elif record.opened_at < day_ago:
                self._end_unfinished(record, ABANDONED)
            elif record.may_start():
                run_locked(self._operations.start_if_known, record)

    def _forget_collected(self) -> None:
        """The records of spans whose objects are gone. One that was dropped without an end is abandoned."""
        while self._collected:
            try:
                record = self._collected.popleft()
            except IndexError:  # another thread took it
                return
            if self._by_span_id.get(record.span_id) is record:
                self._by_span_id.pop(record.span_id, None)
            if not record.is_deferred and self._open.get(id(record.context)) is record:
                self._end_unfinished(record, ABANDONED)
                self._open.pop(id(record.context), None)

    def _end_unfinished(self, record: SpanRecord, outcome: Outcome) -> None:
        run_locked(self._operations.end_unfinished, record, outcome, attempts=2)

    # The end of the pipeline's life.

    def cancel_open_spans(self) -> None:
        """The process is about to die. Children go first."""
        for record in reversed(list(self._open.values())):
            span = record()
            if span is None:
                continue
            if not span.is_recording():  # the signal came just as it was ending
                self.on_end(span)
            elif is_stuck(span):
                self._end_unfinished(record, CANCELLED)
            else:
                span.set_attribute(keys.STATUS, "cancelled")
                span.end()

    def close(self, price_seconds: float) -> None:
        if self._is_closed:
            return
        self._is_closed = True
        active.uninstall(self)
        self._forget_collected()
        for record in reversed(list(self._open.values())):
            self._end_unfinished(record, ABANDONED)
            if (span := record()) is not None:
                self._on_ending(span)
        self._open.clear()
        self._all_open[:] = [open_spans for open_spans in self._all_open if open_spans is not self._open]
        run_locked(self._operations.release_all)
        self.catch_up(price_seconds, flushing=True)
        run_locked(lambda: self._dispatcher.price_waiting(is_last_chance=True))

    def _reset_after_fork(self) -> None:
        """The parent's open operations are the parent's to count, but still give their labels to the child's."""
        unobserved = Operations(self._ancestry, Dispatcher([], Costs(PriceBook(None))), {})
        for record in self._open.values():
            guarded(unobserved.start_if_known)(record)
        for record in self._by_span_id.values():
            record.has_ended = True
            if record.tracked is not None:
                record.tracked.stage = ENDED
                record.tracked.open_spans.clear()
        self._open.clear()
        self._dispatcher.costs.waiting.clear()
        self._build_parts()
