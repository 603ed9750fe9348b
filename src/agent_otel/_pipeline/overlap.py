"""Finds spans of different libraries that describe the same call, although neither is beneath the other.

A counter cannot be corrected, so an ended call is held back from the observers while an open span may still turn out to
be its twin. This is the only part of the pipeline that waits. Run totals do not wait with it.
"""

import time
from collections import OrderedDict
from collections.abc import Iterable

from agent_otel._model import keys
from agent_otel._pipeline import merge
from agent_otel._pipeline.dispatch import Dispatcher
from agent_otel._pipeline.overlap_ended import EndedCalls, PendingStreams
from agent_otel._pipeline.overlap_open import OpenSpans
from agent_otel._pipeline.span_record import SpanRecord
from agent_otel._pipeline.tracked import ENDED, STARTED, SpanResult, TrackedOperation

_TWIN_WAIT_SECONDS = 30
_STREAM_WAIT_SECONDS = 600
_REPLACEMENT_WAIT_SECONDS = 2
_MAX_HELD = 4096
_STILL_RUNNING_NS = 2**63


class OverlapMatcher:
    """Merges twins, and holds calls that may yet get one. It is built when a second library appears."""

    def __init__(self, dispatcher: Dispatcher, recent_calls: Iterable[TrackedOperation]) -> None:
        self._dispatcher = dispatcher
        self.open_spans = OpenSpans()
        self._ended = EndedCalls()
        self._streams = PendingStreams()
        self._held: OrderedDict[TrackedOperation, float] = OrderedDict()  # since when
        self._held_by_root: dict[TrackedOperation, dict[TrackedOperation, None]] = {}
        self._unsent: dict[TrackedOperation, SpanRecord] = {}  # see `await_request`; each with its span's parent
        for call in recent_calls:  # a library that backdates its span makes it after the call has been counted
            self._ended.add(call)

    def complete(self, tracked: TrackedOperation) -> None:
        """Take an operation whose spans have all ended: merge it with its twins, and end it now or later."""
        if tracked in self._unsent:
            tracked.end_ns = _STILL_RUNNING_NS
        while _seeks_twin(tracked) and (twin := self._ended.twin_of(tracked)):
            tracked = self._merge(tracked, twin)
            if tracked.stage is ENDED:
                self._ended.add(tracked)
                return
        self._dispatcher.count(tracked)
        for beneath in list(self._held_by_root.get(tracked, ())):  # so that a run ends after all that it holds
            if not self._awaits_stream(beneath):
                self._release(beneath)
        if (
            tracked in self._unsent
            or self._awaits_stream(tracked)
            or self.open_spans.possible_twins(tracked, tracked.end_ns)
        ):
            self._hold(tracked)
        else:
            self._dispatcher.end(tracked)
            if tracked.operation.kind == "model":
                self._ended.add(tracked)
        while self._held and (len(self._held) > _MAX_HELD or self._is_due(next(iter(self._held)))):
            self._release(next(iter(self._held)))

    def reopen(self, tracked: TrackedOperation) -> None:
        """Stop holding an operation that another span has joined. It comes back when that span ends."""
        if tracked in self._held:
            self._ended.remove(tracked)
            self._stop_holding(tracked)

    def await_stream(self, request: TrackedOperation, record: SpanRecord, result: SpanResult) -> None:
        """Note a request whose usage will come on a later span, as its stream ends."""
        self._streams.add(request, record, result)

    def await_request(self, stream: TrackedOperation, parent: SpanRecord) -> None:
        """Note a stream whose span ends before its request is sent. It may last as long as its parent does."""
        if stream.stage < ENDED and len(stream.libraries) == 1:
            self._unsent[stream] = parent

    def request_of(self, record: SpanRecord, result: SpanResult) -> TrackedOperation | None:
        """The request whose stream's usage this span brings."""
        request = self._ended.with_response_id(result.reading.response_id, record.session_context)
        if request is None or record.library not in request.libraries or request.has_streamed:
            request = self._streams.find(record, result)
        if request is None:
            return None
        self._streams.discard(request)
        request = request.survivor()
        request.has_streamed = True
        self.reopen(request)
        return request

    def has_counted(self, response_id: str | None, asker: TrackedOperation) -> bool:
        return self._ended.with_response_id(response_id, asker.operation.session_context) is not None

    def release_due(self, *, flushing: bool) -> None:
        """A flush releases the others too, unless the twin is already shown as running and so will end by itself."""
        for tracked in list(self._held):
            if self._is_due(tracked) or (flushing and not self._would_count_twice(tracked)):
                self._release(tracked)

    def release_all(self) -> None:
        for tracked in list(self._held):
            self._release(tracked)

    def _merge(self, one: TrackedOperation, twin: TrackedOperation) -> TrackedOperation:
        """The one that observers have seen more of goes on; otherwise the outer one, which knows its agent."""
        kept, absorbed = sorted((one, twin), key=lambda each: (-max(each.stage, STARTED - 1), each.start_ns))
        self._ended.remove(twin)
        self._stop_holding(twin)
        self._stop_holding(one)
        merge.absorb(kept, absorbed)
        if absorbed.operation.run is kept.operation.run:
            self._dispatcher.uncount(absorbed)
        else:  # each run keeps the call that it saw, or a loop that watches its cost would never end
            self._dispatcher.count_apart(absorbed, kept)
        if kept.stage is ENDED:
            for result in absorbed.results.values():
                self._dispatcher.add_late_usage(kept, result)
        if absorbed.stage is STARTED:  # its start was counted, so it must end; its usage counts with the other
            absorbed.operation.usage = None
            absorbed.operation.reported_cost = None
            absorbed.operation.cost = None
            self._dispatcher.end(absorbed)
        absorbed.lead = None
        return kept

    def _awaits_stream(self, tracked: TrackedOperation) -> bool:
        return tracked.operation.usage is None and tracked in self._streams

    def _is_due(self, tracked: TrackedOperation) -> bool:
        waited = time.monotonic() - self._held[tracked]
        if self._awaits_stream(tracked):
            is_abandoned = tracked.operation.status == "abandoned"
            return waited > (_REPLACEMENT_WAIT_SECONDS if is_abandoned else _STREAM_WAIT_SECONDS)
        if tracked in self._unsent and not self._unsent[tracked].has_ended:
            return waited > _STREAM_WAIT_SECONDS
        return waited > _TWIN_WAIT_SECONDS or not self.open_spans.possible_twins(tracked, tracked.end_ns)

    def _would_count_twice(self, tracked: TrackedOperation) -> bool:
        if tracked.stage >= STARTED:
            return False
        twins = self.open_spans.possible_twins(tracked, tracked.end_ns)
        return any(twin.tracked is not None and twin.tracked.stage >= STARTED for twin in twins)

    def _hold(self, tracked: TrackedOperation) -> None:
        self._held[tracked] = time.monotonic()
        self._ended.add(tracked)
        if tracked.run_root is not None:
            self._held_by_root.setdefault(tracked.run_root, {})[tracked] = None

    def _stop_holding(self, tracked: TrackedOperation) -> None:
        root = tracked.run_root
        if root is not None and root in self._held_by_root:
            self._held_by_root[root].pop(tracked, None)
            if not self._held_by_root[root]:
                del self._held_by_root[root]
        if tracked in self._unsent:
            tracked.end_ns = tracked.operation.end_ns or 0
            del self._unsent[tracked]
        self._held.pop(tracked, None)

    def _release(self, tracked: TrackedOperation) -> None:
        self._dispatcher.end(tracked)
        self._stop_holding(tracked)


def _seeks_twin(tracked: TrackedOperation) -> bool:
    """Any model call may have one. Of tools, only ours waits inside a framework's, which then looks for it."""
    kind = tracked.operation.kind
    return kind == "model" or (kind == "tool" and keys.SCOPE not in tracked.libraries)
