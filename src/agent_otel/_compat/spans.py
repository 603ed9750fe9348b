"""The private fields of the SDK's spans. Each function falls back on the public ones if its probe has not passed.

Importing this module imports no OpenTelemetry package.
"""

import functools
import re
import weakref
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

from agent_otel._compat.probes import Interface, probe_provider

if TYPE_CHECKING:
    from opentelemetry.sdk.resources import Resource
    from opentelemetry.sdk.trace import ReadableSpan, Span
    from opentelemetry.trace import SpanContext, SpanKind, Status

Attributes = Mapping[str, Any]

_MAX_DROPPED = 512
_LIST_ITEM_KEY = re.compile(r"\.\d+\.")
_LOCK_WAIT_SECONDS = 0.05


def basics_of(span: "ReadableSpan") -> "tuple[SpanContext, SpanContext | None, str, Any, Resource, int | None]":
    """Its context, parent, name, instrumentation scope, resource and start. Each public property is a Python call."""
    if FIELDS.works:
        return span._context, span._parent, span._name, span._instrumentation_scope, span._resource, span._start_time  # type: ignore[return-value]
    return span.context, span.parent, span.name, span.instrumentation_scope, span.resource, span.start_time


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
        return not (events._dq or links._dq or events.dropped or links.dropped or private._attributes.dropped)
    return not (span.events or span.links or span.dropped_attributes or span.dropped_events or span.dropped_links)


def is_stuck(span: "Span") -> bool:
    """Whether a thread holds its lock and does not let go, as one does that a signal handler has interrupted."""
    if not FIELDS.works:
        return False
    if not span._lock.acquire(timeout=_LOCK_WAIT_SECONDS):
        return True
    span._lock.release()
    return False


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


class _WatchedStorage(dict[str, Any]):
    """A span's attribute storage that also keeps what the SDK's limit drops. It copies and pickles as a plain dict."""

    __slots__ = ("dropped",)
    dropped: dict[str, Any] | None

    def __delitem__(self, key: str) -> None:
        if self and next(iter(self)) == key:  # at its limit, 1.45 evicts the oldest attribute
            self.keep_dropped(key, self[key])
        super().__delitem__(key)

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)

    def copy(self) -> "_WatchedStorage":
        copied = _WatchedStorage(self)
        copied.dropped = self.dropped
        return copied

    def keep_dropped(self, key: str, value: Any) -> None:
        if _LIST_ITEM_KEY.search(key):  # one of a conversation's messages, which say nothing about the call
            return
        if self.dropped is None:
            self.dropped = {}
        if len(self.dropped) < _MAX_DROPPED or key in self.dropped:
            self.dropped[key] = value


@functools.cache
def _watching_class(sdk_class: Any) -> Any:
    """From 1.46 the SDK refuses the newest attribute instead, often the usage. Only a subclass gets to see that."""
    if not hasattr(sdk_class(), "_dropped_logged") or not hasattr(sdk_class, "_setitem_locked"):
        return sdk_class

    class BoundedAttributes(sdk_class):  # type: ignore[misc]
        unwatched_class = sdk_class

        def _setitem_locked(self, key: str, value: Any) -> None:
            sdk_class._setitem_locked(self, key, value)
            if key not in self._dict:
                self._dict.keep_dropped(key, value)

    return BoundedAttributes


def watch_limit(span: "Span") -> Attributes:
    """As `attributes_of`, and from now on `with_dropped` also finds what the limit on attributes drops."""
    if not STORAGE.works:
        return attributes_of(span)
    return _watch(span._attributes)


def _watch(bounded: Any) -> Attributes:
    if type(bounded._dict) is not _WatchedStorage:
        storage = _WatchedStorage(bounded._dict)
        storage.dropped = None
        bounded._dict = storage
        bounded.__class__ = _watching_class(bounded.__class__)
    return bounded._dict


def unwatch_limit(span: "ReadableSpan") -> None:
    """Leave an ended span as the SDK made it."""
    bounded: Any = span._attributes if STORAGE.works else None
    if type(getattr(bounded, "_dict", None)) is _WatchedStorage:
        bounded.__class__ = getattr(bounded, "unwatched_class", bounded.__class__)
        bounded._dict = dict(bounded._dict)


def with_dropped(attributes: Attributes) -> Attributes:
    """The result of `attributes_of` or `watch_limit`, with what the limit has dropped from it."""
    if type(attributes) is _WatchedStorage and attributes.dropped:
        return {**attributes.dropped, **attributes}
    return attributes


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
    collections = (len(span._events._dq), len(span._links._dq), span._events.dropped, span._links.dropped)
    return (
        all(getattr(span, f"_{name}") == getattr(span, name) for name in names)
        and collections == (1, 0, 0, 0)
        and span._attributes.dropped == 0
        and not span._lock.locked()
    )


def _probe_storage() -> bool:
    span = _new_span()
    had_first = span._attributes._dict == {"first": 1}
    storage = _watch(span._attributes)
    span.set_attribute("second", 2)
    span.end()
    return had_first and storage == dict(span.attributes) == {"first": 1, "second": 2}


FIELDS = Interface("the fields of a span", _probe_fields)
STORAGE = Interface(
    "how a span stores its attributes",
    _probe_storage,
    "names and usage past its limit on attributes are not read, and some spans lack their correlation and audit ids",
)
INTERFACES = (FIELDS, STORAGE)
