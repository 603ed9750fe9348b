"""Gives an operation references to its messages. Only a writer's thread reads them."""

import sys
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from agent_otel._delivery.sizes import size_of
from agent_otel._dialects.base import Attributes, Reading
from agent_otel._model import keys
from agent_otel._model.content import is_message_event
from agent_otel._model.messages import PlainTranscript, UnreadTranscript
from agent_otel._model.operation import Details, Operation
from agent_otel._model.protocols import Content
from agent_otel._model.values import Json
from agent_otel._pipeline.span_record import SpanRecord
from agent_otel._runtime import active

_MAX_SPANS = 4  # of one operation
_KEY_BYTES = 120


class _OnSpan(NamedTuple):
    """What another library wrote: a span's attributes, and its events and log records."""

    reader: Callable[[bool, Attributes, Sequence[Any]], PlainTranscript]
    is_model: bool
    attributes: Attributes
    events: Sequence[tuple[str, Attributes, object]]  # each with its name, attributes and body

    @property
    def size(self) -> int:
        return (
            _KEY_BYTES * len(self.attributes) + sum(map(sys.getsizeof, self.attributes.values())) + size_of(self.events)
        )

    def read(self) -> PlainTranscript:
        return self.reader(self.is_model, self.attributes, self.events)


class _Given(NamedTuple):
    """The input and the output that our own API was given."""

    reader: Callable[[bool, Json, Json, tuple[str, ...] | None], PlainTranscript]
    is_model: bool
    input: Json
    output: Json
    redact_keys: tuple[str, ...] | None

    @property
    def size(self) -> int:
        return size_of((self.input, self.output))

    def read(self) -> PlainTranscript:
        return self.reader(self.is_model, self.input, self.output, self.redact_keys)


class _Several(NamedTuple):
    """Those of several spans of one operation. Each side comes from the first that has it."""

    spans: tuple[UnreadTranscript, ...]

    @property
    def size(self) -> int:
        return sum(span.size for span in self.spans)

    def read(self) -> PlainTranscript:
        found = PlainTranscript([], [])
        for span in self.spans:
            if not (found.input and found.output):
                other = span.read()
                found = PlainTranscript(found.input or other.input, found.output or other.output)
        return found


class Transcripts:
    """Finds the content of spans. It is built only where messages are wanted, so no other process loads the readers."""

    def __init__(self, wanted: Content) -> None:
        from agent_otel._dialects.messages import spans

        self._readers = spans
        self._kinds = {kind for kind, side in wanted if side == "messages"}

    @classmethod
    def if_in(cls, wanted: Content) -> "Transcripts | None":
        if any(side == "messages" for _, side in wanted):
            return cls(wanted)
        return None

    def of_span(self, kind: str, record: SpanRecord) -> UnreadTranscript | None:
        if kind not in self._kinds:
            return None
        given = record.details
        if given is not None and (given.input is not None or given.output is not None):
            return _Given(self._readers.read_values, kind == "model", given.input, given.output, redact_keys())
        events = getattr(record(), keys.LOGGED_MESSAGES, ())
        if record.events and record.has_ended:
            own = (event for event in record.events if is_message_event(event.name))
            events = (*events, *((event.name, event.attributes, None) for event in own))
        if not events and self._readers.KEYS.isdisjoint(record.attributes):
            return None
        attributes = dict(record.attributes)  # of references only. A later processor may edit the span's own
        return _OnSpan(self._readers.read_span, kind == "model", attributes, tuple(events))

    def keep(self, operation: Operation, record: SpanRecord, reading: Reading) -> None:
        """Add an ended span's messages to its operation's. What our own API was given comes first."""
        if reading.embedding or (found := self.of_span(operation.kind, record)) is None:
            return
        details = operation.details = operation.details or Details(is_ours=False)
        if record.details is None:
            details.transcript = joined(details.transcript, found)
        else:
            details.transcript = joined(found, details.transcript)

    def show_start(self, operation: Operation, record: SpanRecord, start: Callable[[], None]) -> None:
        """Call `start` with the input that an open span has so far. Its end brings the whole."""
        before = operation.details
        details = before or Details(is_ours=False)
        kept = details.transcript
        try:
            details.transcript = kept or self.of_span(operation.kind, record)
            if details.transcript is not None:
                operation.details = details
            start()
        finally:
            details.transcript = kept
            operation.details = before


def redact_keys() -> tuple[str, ...] | None:
    """The user's own secret keys. None after `shutdown()`."""
    if (runtime := active.runtime) is None:
        return None
    return tuple(runtime.settings.redact_keys)


def joined(first: UnreadTranscript | None, second: UnreadTranscript | None) -> UnreadTranscript | None:
    if first is None or second is None:
        return first or second
    spans = [span for it in (first, second) for span in (it.spans if isinstance(it, _Several) else (it,))]
    return _Several(tuple(spans[:_MAX_SPANS]))


def merged_details(kept: Details | None, twin: Details | None) -> Details | None:
    """Of two operations that have turned out to be one."""
    if kept is None or twin is None:
        return kept or twin
    kept.transcript = joined(kept.transcript, twin.transcript)
    return kept
