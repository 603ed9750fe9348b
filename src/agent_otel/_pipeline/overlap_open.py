"""The open spans of other libraries, indexed so that a call finds those that may turn out to be its twin."""

from collections import OrderedDict, deque
from collections.abc import Iterator
from typing import NamedTuple

from agent_otel._dialects import quirks
from agent_otel._dialects.base import Reading
from agent_otel._model import keys
from agent_otel._model.model_names import family
from agent_otel._model.session import Owner
from agent_otel._pipeline.nested import comparable_name
from agent_otel._pipeline.span_record import SpanRecord
from agent_otel._pipeline.tracked import TrackedOperation

_TOOLS = " tools"  # in place of a library: tools are matched by name alone
_UNREAD = " unread"  # in place of a model: the span has not said what it is
_ANY_MODEL = None
_ONLY_OURS = frozenset((keys.SCOPE,))

_Spans = OrderedDict[int, SpanRecord]  # oldest first


class _Place(NamedTuple):
    """Where a span is listed, within its session."""

    library: str
    name: str | None  # of the model's family, or of the tool


class OpenSpans:
    """By session, library and model. Only the oldest of each list is looked at, so size does not add to the cost."""

    def __init__(self) -> None:
        self._arrived: deque[SpanRecord] = deque()
        self._index: dict[Owner, dict[str, dict[str | None, _Spans]]] = {}
        self._places: dict[int, tuple[_Place, ...]] = {}  # by the record's identity

    def add(self, record: SpanRecord) -> None:
        """Needs no lock. The span is indexed at the next use."""
        if record.library != keys.SCOPE:
            self._arrived.append(record)

    def update(self, record: SpanRecord, reading: Reading | None) -> None:
        """List a span under what it has turned out to be."""
        self._index_arrivals()
        if id(record) in self._places:
            self._move(record, _places_of(record, reading))

    def remove(self, record: SpanRecord) -> None:
        self._index_arrivals()
        if id(record) in self._places:
            self._move(record, ())

    def unread_beside(self, record: SpanRecord) -> list[SpanRecord]:
        """Those of the same session that have not said what they are."""
        self._index_arrivals()
        libraries = self._index.get(record.session_context.owner, {}).values()
        return [other for by_name in libraries for other in by_name.get(_UNREAD, {}).values()]

    def possible_twins(self, tracked: TrackedOperation, started_by_ns: int) -> list[SpanRecord]:
        """Some of those that could be the same call; none only if there is none.

        Their traces are not compared, since a response id may show two spans of any traces to be one call.
        """
        if tracked.operation.kind not in ("model", "tool"):
            return []
        self._index_arrivals()
        oldest = (next(iter(spans.values())) for spans in self._lists_for(tracked) if spans)
        return [record for record in oldest if record.start_ns <= started_by_ns]

    def _lists_for(self, tracked: TrackedOperation) -> Iterator[_Spans | None]:
        operation = tracked.operation
        owner = operation.session_context.owner
        by_library = self._index.get(owner)
        if by_library is None:
            return
        if operation.kind == "tool":
            if tracked.libraries == _ONLY_OURS:
                yield by_library.get(_TOOLS, {}).get(comparable_name(operation.name))
            return
        for library in list(by_library):  # its own too: a reading may move a span to another library
            self._read_oldest(owner, library)
        for library, by_name in list(self._index.get(owner, {}).items()):
            if library == _TOOLS or library in tracked.libraries:
                continue
            if models := tracked.model_families():
                yield from map(by_name.get, (_UNREAD, _ANY_MODEL, *models))
            else:
                yield from list(by_name.values())

    def _read_oldest(self, owner: Owner, library: str) -> None:
        """Read a library's unread spans, up to the first that is still blank and so could be a model call."""
        while unread := self._index.get(owner, {}).get(library, {}).get(_UNREAD):
            record = next(iter(unread.values()))
            reading = record.read_open()
            if reading is not None or record.has_markers():
                self._move(record, _places_of(record, reading))
            elif record.has_own_children:  # a library puts no span of its own beneath a model call
                self._move(record, tuple(place for place in self._places[id(record)] if place.library == _TOOLS))
            else:
                return

    def _index_arrivals(self) -> None:
        while self._arrived:
            record = self._arrived.popleft()
            if record.has_ended:
                continue
            if record.tracked is not None:
                self._move(record, _places_of(record, record.read_open()))
            else:
                tool_name = comparable_name(quirks.tool_name_in(record.name))
                self._move(record, (_Place(record.library, _UNREAD), _Place(_TOOLS, tool_name)))

    def _move(self, record: SpanRecord, places: tuple[_Place, ...]) -> None:
        """A span is never listed in a place that `_places` lacks, even if this is interrupted."""
        owner = record.session_context.owner
        key = id(record)
        by_library = self._index.setdefault(owner, {})
        for library, name in self._places.get(key, ()):
            by_name = by_library.get(library, {})
            if name in by_name:
                by_name[name].pop(key, None)
            if not by_name.get(name):
                by_name.pop(name, None)
            if not by_name:
                by_library.pop(library, None)
        if places:
            self._places[key] = places
        else:
            self._places.pop(key, None)
        for library, name in places:
            by_library.setdefault(library, {}).setdefault(name, OrderedDict())[key] = record
        if not by_library:
            del self._index[owner]


def _places_of(record: SpanRecord, reading: Reading | None) -> tuple[_Place, ...]:
    if reading is None or reading.kind not in ("model", "tool"):
        return ()
    if reading.kind == "tool":
        return (_Place(_TOOLS, comparable_name(reading.name)),)
    if reading.tentative:
        return (_Place(record.library, _ANY_MODEL),)
    return (_Place(record.library, family(reading.name)),)
