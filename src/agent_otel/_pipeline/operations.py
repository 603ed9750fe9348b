"""Turns spans into operations. Everything here runs under the process lock.

A span is read as late as possible: at its end, when something beneath it needs its labels, or at a collection. Many
libraries say what a span is only after starting it.
"""

import dataclasses
import time
from collections import deque
from collections.abc import Mapping

from agent_otel._dialects import quirks, registry
from agent_otel._dialects.base import Attributes, Reading
from agent_otel._model import content, keys
from agent_otel._pipeline import merge, nested, unfinished
from agent_otel._pipeline.ancestry import Ancestry, take_name
from agent_otel._pipeline.cache_hits import SeenResponses
from agent_otel._pipeline.content import copy_content
from agent_otel._pipeline.conventions import note_what_it_has
from agent_otel._pipeline.dispatch import Dispatcher
from agent_otel._pipeline.overlap import OverlapMatcher
from agent_otel._pipeline.remote_links import pass_ids_up, take_ids
from agent_otel._pipeline.span_record import SpanRecord
from agent_otel._pipeline.status import ABANDONED, CANCELLED, OK, Outcome, outcome_of_tool_result
from agent_otel._pipeline.tracked import ENDED, KNOWN, STARTED, SpanResult, TrackedOperation
from agent_otel._pipeline.transcripts import Transcripts
from agent_otel._runtime import active

_LONG_WALK = 32
_MAX_RECENT_CALLS = 128
_LONGEST_STREAM_NS = 600 * 10**9
_LONGEST_CACHE_HIT_SECONDS = 1
_OVERLAPPING_KINDS = ("model", "tool")
_CONTENT_KEYS = frozenset((*content.INPUT_KEYS, *content.OUTPUT_KEYS, "gen_ai.input.messages"))


class Operations:
    """The way from a span to its operation. While one library makes the calls, nothing on it waits."""

    def __init__(self, ancestry: Ancestry, dispatcher: Dispatcher, open_spans: Mapping[int, SpanRecord]) -> None:
        self._ancestry = ancestry
        self._dispatcher = dispatcher
        self._open_spans = open_spans
        self._transcripts = Transcripts.if_in(dispatcher.wanted_content)
        self.libraries: set[str] = set()  # the first two that make, or may make, model or tool spans
        self.matcher: OverlapMatcher | None = None
        self._seen_responses = SeenResponses()
        self._recent_calls: deque[TrackedOperation] = deque(maxlen=_MAX_RECENT_CALLS)  # for a matcher to start from

    def candidate_started(self, record: SpanRecord) -> None:
        """Note another library's span that is, or may turn out to be, an operation. Needs no lock."""
        if record.library == keys.SCOPE:
            return
        if self.matcher is not None:
            self.matcher.open_spans.add(record)
        elif len(self.libraries) < 2:
            self.libraries.add(record.library)

    def can_wait(self, record: SpanRecord) -> bool:
        """Whether an ended span will give the same operation if it is read later. Needs no lock.

        That holds while one library makes the calls, and its spans say from their start what they are. The first call
        never waits, since it begins to load the prices. Nor does a span with content, which may be large, or may be a
        tool's failure that sampling must hear of now.
        """
        if self.matcher is not None or not self._recent_calls or record.follows_blank:
            return False
        if len(self.libraries) != 1 or record.library not in self.libraries:
            return False
        if not _CONTENT_KEYS.isdisjoint(record.attributes):
            return False
        return record.library == keys.SCOPE or registry.is_read_by_conventions(record.library, record.attributes)

    def end(self, record: SpanRecord, attributes: Attributes, outcome: Outcome, end_ns: int) -> None:
        """Read an ended span, and end its operation if it was the last of that one's spans. Safe to run again."""
        record.has_ended = True
        if self.matcher is not None:
            self.matcher.open_spans.remove(record)
        reading = record.read(attributes, True)
        if reading is None:
            if record.tracked is None:
                if self._ancestry.joins_processes:
                    pass_ids_up(record)
                record.is_done = True
                return
            reading = Reading(record.tracked.operation.kind, record.tracked.operation.name)
        if outcome.is_assumed and reading.kind == "model" and reading.usage is not None and reading.usage.output:
            outcome = OK  # the answer was whole; only its stream's clean-up was cut short
        elif reading.cut_short and outcome.status == "ok":
            outcome = CANCELLED
        if reading.kind == "model":
            if self._is_no_new_call(record, reading, outcome, end_ns):
                record.is_done = True
                return
            if record.resends is not None:
                reading.retries = max(reading.retries, record.resends.retries(reading.server_address))
            if outcome is ABANDONED:
                outcome = unfinished.outcome_of_abandoned_call(record, self._ancestry.settings.error_messages)
            elif reading.ends_early and 0 < time.time_ns() - end_ns < _LONGEST_STREAM_NS:
                end_ns = time.time_ns()

        tracked = self._operation_of(record, reading)
        if self._ancestry.joins_processes:
            take_ids(tracked.operation, record)
        if reading.kind == "tool":
            if outcome is OK and record.library != keys.SCOPE:
                outcome = outcome_of_tool_result(record.context, attributes)
            outcome = nested.outcome_of_tool(tracked, record, reading, outcome)
        if reading.hands_off or (reading.kind == "tool" and quirks.is_handoff_tool(reading.name or "")):
            self._ancestry.note_handoff(tracked.operation)
        if reading.ends_early and record.parent is not None:
            self._built_matcher().await_request(tracked, record.parent)
        if tracked.operation.kind != "model" and (reading.usage is not None or reading.cost is not None):
            self._account_for_usage(record, tracked, SpanResult(reading, outcome, record.start_ns, end_ns))
        if self._dispatcher.wanted_content and record.details is None and tracked.stage < ENDED:
            copy_content(attributes, tracked.operation, self._dispatcher.wanted_content)
        if self._transcripts is not None and tracked.stage < ENDED:
            self._transcripts.keep(tracked.operation, record, reading)
        if active.exports_conventions:
            record.reading = reading
            note_what_it_has(tracked, record, attributes)
        is_sole_span = len(tracked.open_spans) == 1 and not tracked.results and tracked.inner is None
        if is_sole_span and self.matcher is None and len(self.libraries) < 2 and not reading.awaits_usage:
            merge.take_sole_span(tracked, reading, outcome, end_ns)
            self._pass_on(tracked)
            tracked.open_spans.clear()
        else:
            result = SpanResult(reading, outcome, record.start_ns, end_ns, record.covers_several_calls)
            if reading.awaits_usage and outcome.status in ("ok", "abandoned"):
                self._built_matcher().await_stream(tracked, record, result)
            self._add_result(tracked, record, result)
        record.is_done = True
        # The record lives on with its span, for children that start late. It need not keep these alive.
        record.parent = None
        record.details = None
        record.call_beneath = None

    def end_unfinished(self, record: SpanRecord, outcome: Outcome) -> None:
        """For a span whose end we may never see, or were interrupted in."""
        if not record.is_done:
            self.end(record, dict(record.attributes), outcome, time.time_ns())

    def _is_no_new_call(self, record: SpanRecord, reading: Reading, outcome: Outcome, end_ns: int) -> bool:
        """Whether a model span only brings an earlier one's usage, or is a cache hit."""
        if reading.streamed_seconds is not None:
            return self._ends_stream(record, reading, outcome, end_ns)
        if reading.response_id is None or record.has_model_beneath:
            return False
        if not self._seen_responses.is_cache_hit(record.library, reading, record.start_ns, end_ns):
            return False
        reading.usage = None  # for one whose start has been counted, and so must end
        reading.cost = 0
        reading.cost_is_estimate = False
        return record.tracked is None

    def _ends_stream(self, record: SpanRecord, reading: Reading, outcome: Outcome, end_ns: int) -> bool:
        """Give a span that brings a stream's usage to the request of that stream, if we know it."""
        result = SpanResult(reading, outcome, record.start_ns, end_ns)
        if reading.replaces_sibling:
            started_by_ns = end_ns - int((reading.streamed_seconds or 0) * 1e9)
            if (first := unfinished.replaced_by(record, started_by_ns, list(self._open_spans.values()))) is not None:
                self.end_unfinished(first, ABANDONED)
        request = self._built_matcher().request_of(record, result)
        if request is None:
            return False
        result.start_ns = request.start_ns
        record.tracked = request
        record.reading = reading
        note_what_it_has(request, record, record.attributes)
        if self._transcripts is not None and request.stage < ENDED:
            self._transcripts.keep(request.operation, record, reading)
        self._add_result(request, record, result)
        return True

    def start_if_known(self, record: SpanRecord) -> None:
        """Tell observers that an open span's operation has started, if the span says enough by now."""
        if record.has_ended or (record.tracked is not None and record.tracked.stage >= STARTED):
            return
        reading = record.read_open()
        if reading is None or reading.tentative:
            return
        if not reading.may_be_cached or time.monotonic() - record.opened_at > _LONGEST_CACHE_HIT_SECONDS:
            self._start_if_sure(self._operation_of(record, reading))

    def around(self, record: SpanRecord | None) -> TrackedOperation | None:
        """The span's operation, or else the nearest above it."""
        nearest = self._nearest(record)
        return nearest.tracked if nearest is not None else None

    def awaits_price(self, tracked: TrackedOperation) -> bool:
        return tracked.survivor() in self._dispatcher.costs.waiting

    def release_due(self, flushing: bool) -> None:
        if self.matcher is not None:
            self.matcher.release_due(flushing=flushing)

    def release_all(self) -> None:
        if self.matcher is not None:
            self.matcher.release_all()

    def _nearest(self, record: SpanRecord | None, agent_beneath: str | None = None) -> SpanRecord | None:
        """The nearest span that is an operation, from this one upward. Open spans are read on the way."""
        unread = []
        while record is not None and record.tracked is None:
            unread.append(record)
            record = record.parent
        # A graph's node may have its agent's name, and is the outer of the two.
        agent = (
            next((ancestor for ancestor in unread if ancestor.name == agent_beneath), None) if agent_beneath else None
        )
        for ancestor in reversed(unread):
            reading = None
            if not ancestor.has_ended:
                reading = ancestor.read_open() or ancestor.guess(agent_beneath if ancestor is agent else None)
            if reading is not None:
                tracked = self._attach(ancestor, reading, record)
                if reading.kind != "model":  # what is beneath a call may yet change its name
                    self._start_if_sure(tracked)
                record = ancestor
            elif len(unread) > _LONG_WALK:  # keeps the next walk short
                ancestor.parent = record
        return record

    def _operation_of(self, record: SpanRecord, reading: Reading) -> TrackedOperation:
        tracked = record.tracked
        if tracked is None:
            parent = record.parent
            if parent is not None and parent.tracked is None:
                parent = self._nearest(parent, reading.agent if reading.agent_is_certain else None)
            return self._attach(record, reading, parent)
        if tracked.stage < STARTED:
            if tracked.lead is record:
                take_name(tracked, record, reading)
            tracked.operation.name = tracked.operation.name or reading.name
        return tracked

    def _attach(self, record: SpanRecord, reading: Reading, above: SpanRecord | None) -> TrackedOperation:
        """Give a span its operation: that of an enclosing span which it repeats, or a new one."""
        enclosing = above.tracked if above is not None else None
        if reading.kind in _OVERLAPPING_KINDS and len(self.libraries) < 2:
            self.libraries.add(record.library)
        may_repeat = enclosing is not None and (reading.chain or reading.kind in ("agent", enclosing.operation.kind))
        if reading.kind == "model":
            tracked = self._attach_call(record, reading, above, enclosing)
            nested.mark_ancestors(record, tracked)
        elif enclosing and may_repeat and (repeated := nested.repeated_operation(record, reading, enclosing)):
            tracked = self._reopened(repeated)
            nested.join(tracked, record, reading.name)
        else:
            tracked = self._new_operation(record, reading, enclosing)
        record.tracked = tracked
        if self.matcher is not None and not record.has_ended:
            self.matcher.open_spans.update(record, reading)
        return tracked

    def _attach_call(
        self, record: SpanRecord, reading: Reading, above: SpanRecord | None, enclosing: TrackedOperation | None
    ) -> TrackedOperation:
        if record.call_beneath is not None and record.call_beneath.is_embedding == reading.embedding:
            call = self._reopened(record.call_beneath.survivor())
            nested.join(call, record, reading.name)
            if call.stage < STARTED and not record.covers_several_calls:  # the outermost span names the call
                call.operation.name = reading.name or call.operation.name
            return call
        if above is None or enclosing is None or not nested.is_within_call(record, reading, enclosing):
            return self._new_operation(record, reading, enclosing)
        if not nested.is_another_attempt(record, above, enclosing):
            above.wraps_call = True
            call = self._reopened(enclosing.survivor())
            nested.join_from_beneath(call, record, reading.name)
            return call
        call = self._ancestry.new_attempt(record, reading, enclosing)
        nested.join_from_beneath(call, record)
        was_open = bool(enclosing.open_spans)
        nested.pass_outer_spans_on(above, enclosing, call)
        if was_open and not enclosing.open_spans and enclosing.stage < ENDED:
            self._complete(enclosing)
        return call

    def _new_operation(
        self, record: SpanRecord, reading: Reading, enclosing: TrackedOperation | None
    ) -> TrackedOperation:
        if enclosing is not None and enclosing.stage is KNOWN and enclosing.operation.name is not None:
            self._start(enclosing)  # what is beneath it is about to take its id and labels
        return self._ancestry.new_operation(record, reading, enclosing)

    def _add_result(self, tracked: TrackedOperation, record: SpanRecord, result: SpanResult) -> None:
        tracked.open_spans.discard(record.span_id)
        if tracked.inner is not None:
            nested.leave_from_beneath(tracked.inner, record, result.end_ns)
        if tracked.stage is ENDED:
            self._dispatcher.add_late_usage(tracked, result)
            return
        tracked.results = {**tracked.results, record.span_id: result}
        if not tracked.open_spans:
            self._complete(tracked)

    def _complete(self, tracked: TrackedOperation) -> None:
        """The last of its spans has ended."""
        merge.summarize(tracked)
        if self.matcher is not None or len(self.libraries) > 1:
            self._built_matcher().complete(tracked)
        else:
            self._pass_on(tracked)

    def _pass_on(self, tracked: TrackedOperation) -> None:
        """For an ended operation that can have no twin yet."""
        self._dispatcher.count(tracked)
        self._dispatcher.end(tracked)
        if tracked.operation.kind == "model":
            self._recent_calls.append(tracked)

    def _account_for_usage(self, record: SpanRecord, tracked: TrackedOperation, result: SpanResult) -> None:
        """Usage on a span that is no model call counts only where no model span has told of it."""
        reading = result.reading
        if not record.has_model_beneath:
            for unread in self._built_matcher().open_spans.unread_beside(record):  # a stream may outlive its agent
                self.start_if_known(unread)
        if not record.has_model_beneath and not self._built_matcher().has_counted(reading.response_id, tracked):
            nested.mark_ancestors(record, None)
            if not reading.holds_call:
                return
            as_call = dataclasses.replace(reading, kind="model", name=reading.model, chain=False)
            call = self._ancestry.new_operation(record, as_call, tracked)
            call.operation.details = None
            self._add_result(call, record, dataclasses.replace(result, reading=as_call))
        reading.usage = None
        reading.cost = None

    def _start_if_sure(self, tracked: TrackedOperation) -> None:
        """Of two open spans that may be one call, only the first to start is shown as running."""
        if tracked.stage is not KNOWN or tracked.operation.name is None:
            return
        if len(self.libraries) < 2 or not self._built_matcher().open_spans.possible_twins(tracked, tracked.start_ns):
            self._start(tracked)

    def _start(self, tracked: TrackedOperation) -> None:
        if self._transcripts is None or not isinstance(tracked.lead, SpanRecord) or tracked.is_embedding:
            self._dispatcher.start(tracked)
        else:
            self._transcripts.show_start(tracked.operation, tracked.lead, lambda: self._dispatcher.start(tracked))

    def _reopened(self, tracked: TrackedOperation) -> TrackedOperation:
        """For an operation that another span is about to join."""
        if self.matcher is not None:
            self.matcher.reopen(tracked)
        return tracked

    def _built_matcher(self) -> OverlapMatcher:
        if self.matcher is None:
            self.matcher = OverlapMatcher(self._dispatcher, self._recent_calls)
            self._recent_calls.clear()
            for record in list(self._open_spans.values()):
                if record.is_candidate:
                    self.matcher.open_spans.add(record)
        return self.matcher
