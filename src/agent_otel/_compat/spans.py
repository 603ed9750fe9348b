"""The private fields of the SDK's spans. Each function falls back on the public ones if its probe has not passed.

Importing this module imports no OpenTelemetry package.
"""

import _thread
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

from agent_otel._compat.probes import Interface, probe_provider

if TYPE_CHECKING:
    from opentelemetry.sdk.resources import Resource
    from opentelemetry.sdk.trace import Event, ReadableSpan, Span
    from opentelemetry.trace import SpanContext, SpanKind, Status, StatusCode

Attributes = Mapping[str, Any]

_HEADROOM = 123_457  # attributes; an odd number, so that a limit of the user's is not taken for a lifted one
_MAX_LIFTED = 10_000
_LOCK_WAIT_SECONDS = 0.05


def basics_of(span: "ReadableSpan") -> "tuple[SpanContext, SpanContext | None, str, Any, Resource, int | None]":
    """Its context, parent, name, instrumentation scope, resource and start. Each public property is a Python call."""
    if FIELDS.works:
        return span._context, span._parent, span._name, span._instrumentation_scope, span._resource, span._start_time  # type: ignore[return-value]
    return span.context, span.parent, span.name, span.instrumentation_scope, span.resource, span.start_time


def ids_of(context: "SpanContext", parent: "SpanContext | None") -> tuple[int, int, bool, int]:
    """A span's trace id and span id, whether it is sampled, and its parent's span id or 0."""
    if FIELDS.works:
        return context[0], context[1], context[3] & 1 == 1, parent[1] if parent else 0
    return context.trace_id, context.span_id, context.trace_flags.sampled, parent.span_id if parent else 0


def ending_of(span: "ReadableSpan") -> "tuple[SpanContext, str, StatusCode, int | None, bool]":
    """Its context, last name, status code and end, and whether it has events."""
    if FIELDS.works:
        events = getattr(span._events, "_dq", span._events)
        return span._context, span._name, span._status._status_code, span._end_time, bool(events)  # type: ignore[return-value]
    return span.context, span.name, span.status.status_code, span.end_time, bool(span.events)


def results_of(span: "ReadableSpan") -> "tuple[SpanKind, Status, int | None]":
    """Its kind, status and end."""
    if FIELDS.works:
        return span._kind, span._status, span._end_time
    return span.kind, span.status, span.end_time


def has_events(span: "ReadableSpan") -> bool:
    """The public `events` takes a lock and copies, which every span would pay for."""
    if FIELDS.works:
        return bool(getattr(span._events, "_dq", span._events))
    return bool(span.events)


def live_events(span: "Span") -> "Iterable[Event]":
    """A view of its events that outlives the span. There is no public one."""
    if FIELDS.works:
        return span._events._dq  # type: ignore[attr-defined, no-any-return]
    return ()


def has_links(span: "ReadableSpan") -> bool:
    if FIELDS.works:
        return bool(span._links)
    return bool(span.links)


def is_plain(span: "ReadableSpan") -> bool:
    """Whether it has no events and no links, and has lost nothing to a limit."""
    private: Any = span
    if FIELDS.works and hasattr(private._events, "_dq"):  # a copy holds plain collections
        events = private._events
        links = private._links
        dropped = getattr(private._attributes, "dropped", 0)  # another processor may have put a dictionary there
        return not (events._dq or links._dq or events.dropped or links.dropped or dropped)
    return not (span.events or span.links or span.dropped_attributes or span.dropped_events or span.dropped_links)


def is_stuck(span: "Span") -> bool:
    """Whether a thread holds its lock and does not let go, as one does that a signal handler has interrupted."""
    if not FIELDS.works:
        return False
    if not span._lock.acquire(timeout=_LOCK_WAIT_SECONDS):
        return True
    span._lock.release()
    return False


def renew_held_locks(span: object) -> None:
    """Before using a span after an exception. On Python 3.14, one from a signal handler can leave a lock held.

    Another thread that does hold one is not harmed: it releases the old lock.
    """
    for part in (span, getattr(span, "_attributes", None), getattr(span, "_events", None)):
        lock = getattr(part, "_lock", None)
        if type(lock) is _thread.LockType and lock.locked():
            part._lock = _thread.allocate_lock()  # type: ignore[union-attr, attr-defined, unused-ignore]


def attributes_of(span: "ReadableSpan") -> Attributes:
    """A live view of its attributes, which outlives the span. The public view is several times slower to read."""
    if not STORAGE.works:
        return span.attributes or _AttributesToCome(span)
    storage = getattr(span._attributes, "_dict", span._attributes)
    return {} if storage is None else storage


class _AttributesToCome(Mapping[str, Any]):
    """Stands in for the public view of a span with no attributes, which would stay empty."""

    def __init__(self, span: "ReadableSpan") -> None:
        self._span = weakref.ref(span)
        self._view: Attributes = {}

    def _current(self) -> Attributes:
        if not self._view and (span := self._span()) is not None:
            self._view = span.attributes or {}
        return self._view

    def __getitem__(self, key: str) -> Any:
        return self._current()[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._current())

    def __len__(self) -> int:
        return len(self._current())


def add_attributes(span: "Span", attributes: Attributes) -> None:
    """Add to a span, without its lock, until its processors have returned. The public setter refuses an ended span."""
    if not STORAGE.works:
        if span.is_recording():
            span.set_attributes(attributes)
        return
    bounded: Any = span._attributes
    if not span.is_recording():  # an exporter that came before us may be reading the original
        bounded._dict = bounded._dict.copy()
    bounded._dict.update(attributes)


def hide_attributes(span: "Span", beginnings: tuple[str, ...]) -> None:
    """Take the keys that begin so off an ending span. An earlier view still shows all. There is no public fallback."""
    bounded: Any = span._attributes
    bounded._dict = {key: value for key, value in bounded._dict.items() if not key.startswith(beginnings)}


def lift_limit(span: "Span") -> None:
    """Let an open span pass its limit on attributes, which would otherwise drop its kind, model or usage."""
    bounded: Any = span._attributes if STORAGE.works else None
    if bounded is not None and bounded.maxlen is not None and bounded.maxlen < _MAX_LIFTED:
        bounded.maxlen += _HEADROOM


def restore_limit(span: "Span", choose: Callable[[Attributes, int], Attributes]) -> None:
    """Undo `lift_limit`. If the span is past its limit, `choose` picks what stays. An earlier view still shows all."""
    bounded: Any = span._attributes if STORAGE.works else None
    if bounded is None or bounded.maxlen is None or not 0 <= bounded.maxlen - _HEADROOM < _MAX_LIFTED:
        return
    bounded.maxlen -= _HEADROOM
    if len(bounded._dict) > bounded.maxlen:
        kept = dict(choose(bounded._dict, bounded.maxlen))
        bounded.dropped += len(bounded._dict) - len(kept)
        bounded._dict = kept


def _new_span() -> Any:
    from opentelemetry.context import Context

    tracer = probe_provider().get_tracer("probe")
    return tracer.start_span("probe", Context({"probe": True}), attributes={"first": 1})


def _probe_fields() -> bool:
    span = _new_span()
    span.add_event("event")
    span.end()
    names = (
        "context",
        "parent",
        "name",
        "instrumentation_scope",
        "resource",
        "start_time",
        "kind",
        "status",
        "end_time",
    )
    context = span.context
    collections = (len(span._events._dq), len(span._links._dq), span._events.dropped, span._links.dropped)
    return (
        all(getattr(span, f"_{name}") == getattr(span, name) for name in names)
        and span._status._status_code is span.status.status_code
        and (context[0], context[1], context[3]) == (context.trace_id, context.span_id, context.trace_flags)
        and collections == (1, 0, 0, 0)
        and span._attributes.dropped == 0
        and not span._lock.locked()
    )


def _probe_storage() -> bool:
    from opentelemetry.sdk.trace import SpanProcessor

    span = _new_span()
    storage = span._attributes._dict
    span._attributes.maxlen += 1
    span.set_attributes(dict.fromkeys("abcdefgh", 2))  # one more than the probes' limit
    span.end()
    return len(storage) == 9 and storage == dict(span.attributes) and hasattr(SpanProcessor, "_on_ending")


FIELDS = Interface("the fields of a span", _probe_fields)
STORAGE = Interface(
    "how a span stores its attributes",
    _probe_storage,
    "names and usage past its limit on attributes are not read, and some spans lack their correlation and audit ids",
)
INTERFACES = (FIELDS, STORAGE)
