"""What the pipeline keeps of each span, for as long as the span's object lives."""

import functools
import re
import weakref
from collections.abc import Callable, Iterable
from sys import exception
from time import monotonic

from opentelemetry.sdk.trace import Event, Span

from agent_otel._compat.spans import add_attributes, attributes_of, basics_of, ids_of, lift_limit, live_events
from agent_otel._dialects import registry
from agent_otel._dialects.base import Attributes, Reading, SpanView
from agent_otel._dialects.quirks import RECORDING_REFUSED_STREAMS
from agent_otel._model.operation import Budget, Details
from agent_otel._model.session import NO_SESSION, SessionContext
from agent_otel._model.values import encodable
from agent_otel._pipeline.resends import Resends
from agent_otel._pipeline.status import Outcome
from agent_otel._pipeline.tracked import KNOWN, STARTED, TrackedOperation
from agent_otel._runtime.guard import report_bug

_USAGE_KEY = re.compile("usage|token_count|cost")


class SpanRecord(weakref.ref[Span]):
    """One span's place in its trace, and a live view of its attributes.

    It is a weak reference to the span, so that we notice one that is dropped without an end.
    """

    __slots__ = (
        *("context", "trace_id", "span_id", "is_sampled", "name", "library", "resource", "start_ns", "opened_at"),
        *("attributes", "events", "is_candidate", "details", "handled_exception", "_latest"),
        *("follows_blank", "is_deferred", "has_ended", "is_done", "tracked", "reading", "failure", "resends"),
        *("parent_id", "parent", "session_context", "own_parent", "has_own_children", "is_in_run", "budgets"),
        *("has_model_beneath", "call_beneath", "wraps_call", "covers_several_calls"),
        *("remote_parent_id", "inner_span_ids"),
    )
    __hash__ = object.__hash__  # not the span's, which a weak reference cannot give once that has gone
    __eq__ = object.__eq__

    def __init__(self, span: Span, _on_collected: Callable[["SpanRecord"], object]) -> None:
        self.context, parent, self.name, scope, self.resource, start_ns = basics_of(span)
        self.trace_id, self.span_id, self.is_sampled, self.parent_id = ids_of(self.context, parent)
        self.library: str = scope.name if scope else ""
        self.start_ns = start_ns or 0
        self.opened_at = monotonic()  # by our own clock: libraries backdate their spans
        self.handled_exception = id(exception())  # of the one, or None, that was being handled as it started

        # A candidate is an operation, or comes from a library that may say so later. A span with no attributes yet
        # could be anything, so its limit is lifted too, until it ends. Any other span is left untouched.
        self.attributes = attributes_of(span)
        self.is_candidate = not registry.MARKERS.isdisjoint(self.attributes) or bool(registry.for_scope(self.library))
        if not self.attributes and self.name.startswith(registry.SPAN_NAMES):
            self.library = registry.scope_for_name(self.name)
            self.is_candidate = True
        self.follows_blank = not self.attributes  # it, or a span above it, started with no attributes
        if self.is_candidate or self.follows_blank:
            lift_limit(span)
        self.events: Iterable[Event] = live_events(span) if self.library in RECORDING_REFUSED_STREAMS else ()
        self.failure: Outcome | None = None  # its own, or that of the latest HTTP request beneath it
        self.resends: Resends | None = None  # once an HTTP request beneath it has failed
        self.details: Details | None = None  # from our own API
        self.is_deferred = False  # it has ended, and the work on its end waits for a batch
        self.has_ended = False
        self.is_done = False  # all the work on its end is over, and no interruption has cut it short
        self.tracked: TrackedOperation | None = None
        self.reading: Reading | None = None  # once it has ended
        self.is_in_run = False  # a span above it is, or may turn out to be, an operation
        self.budgets: tuple[Budget, ...] = ()
        self._latest: tuple[object, Reading | None] = (None, None)  # of the open span, with its `_version()`

        self.parent: SpanRecord | None = None  # the nearest ancestor that may matter
        self.session_context: SessionContext = NO_SESSION
        self.own_parent: str | None = None  # the name of its parent, if the same library made that
        self.has_own_children = False
        self.remote_parent_id = self.parent_id  # the nearest ancestor that has no record here. See `remote_links`
        self.inner_span_ids: tuple[int, ...] = ()

        # The model calls beneath it. See `nested`.
        self.has_model_beneath = False
        self.call_beneath: TrackedOperation | None = None  # the latest, with no other operation in between
        self.wraps_call = False  # a model span has joined its call from directly beneath
        self.covers_several_calls = False

    def has_markers(self) -> bool:
        """Whether it has an attribute that some dialect reads."""
        return not registry.MARKERS.isdisjoint(self.attributes)

    def read(self, attributes: Attributes, has_ended: bool) -> Reading | None:
        """What a dialect makes of the span."""
        name = self.name
        events = tuple(self.events) if has_ended else ()
        try:
            if not name.isascii() or "\0" in name:
                name = encodable(name)
            view = SpanView(name, self.library, attributes, self.own_parent, has_ended, events)
            if events and (span := self()) is not None:
                view.has_lost_events = span.dropped_events > 0
            reading = registry.read(view)
        except Exception as error:
            report_bug(registry.read, error)
            return None
        if reading is not None and reading.source is not None:
            self.library = reading.source
        return reading

    def read_open(self) -> Reading | None:
        """What the span says so far. It is read again only when it has gained attributes or a new name."""
        version = self._version()
        if version != self._latest[0]:
            reading = None
            if self.is_candidate or self.has_markers():
                reading = self.read(self._open_attributes(), has_ended=False)
            self._latest = (version, reading)
        return self._latest[1]

    def has_changed(self) -> bool:
        """Since `read_open` last read it."""
        return self._version() != self._latest[0]

    def is_known(self) -> bool:
        """Whether it said what it is, when `read_open` last read it."""
        reading = self._latest[1]
        return reading is not None and not reading.tentative

    def may_start(self) -> bool:
        """Whether another look at the open span could start its operation. Needs no lock, and reads no attribute."""
        tracked = self.tracked
        if tracked is None:
            return self.has_changed() or self.is_known()
        if tracked.stage >= STARTED:
            return False
        return self.has_changed() or (tracked.stage is KNOWN and tracked.operation.name is not None)

    def guess(self, agent_beneath: str | None) -> Reading | None:
        """For an open span that says nothing yet, but whose children need their labels now."""
        if not self.has_own_children or self.has_markers():
            return None
        dialect = registry.for_scope(self.library)
        if dialect is None or dialect.guess is None:
            return None
        view = SpanView(encodable(self.name), self.library, self._open_attributes(), self.own_parent)
        return dialect.guess(view, agent_beneath)

    def stamp(self, attributes: Attributes) -> None:
        if (span := self()) is not None:
            add_attributes(span, attributes)

    def _version(self) -> object:
        if (span := self()) is None:
            return self.name, len(self.attributes), 0
        self.name = span.name
        return self.name, len(self.attributes), span.dropped_attributes

    def _open_attributes(self) -> Attributes:
        return _without_usage(dict(self.attributes))  # a copy: another thread may be writing


def entity_name(span_name: str, library: str, attributes: Attributes) -> str | None:
    """The name of the workflow, agent, tool or model that a span is about. Sampling matches its globs against it."""
    if span_name.startswith(registry.SPAN_NAMES):
        library = registry.scope_for_name(span_name)
    if registry.for_scope(library) is None and registry.MARKERS.isdisjoint(attributes):
        return None
    reading = registry.read(SpanView(span_name, library, _without_usage(attributes), ""))
    if reading is None:
        return None
    return reading.name or reading.response_model


def _without_usage(attributes: Attributes) -> Attributes:
    """Usage is read once, at a span's end, or a bad count would be reported more than once."""
    if not any(map(_is_usage_key, attributes)):
        return attributes
    return {key: value for key, value in attributes.items() if not _is_usage_key(key)}


@functools.lru_cache(maxsize=4096)
def _is_usage_key(key: str) -> bool:
    return _USAGE_KEY.search(key) is not None
