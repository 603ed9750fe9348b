"""The private fields of the SDK's spans. Importing this module imports no OpenTelemetry package."""

import copy
import functools
import re
from collections.abc import Callable, Mapping
from operator import attrgetter
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from opentelemetry.sdk.resources import Resource
    from opentelemetry.sdk.trace import ReadableSpan
    from opentelemetry.trace import SpanContext, SpanKind, Status


_MAX_EVICTED = 512
_LIST_ITEM_KEY = re.compile(r"\.\d+\.")


# Each public property is a Python call, and these are read for every span.
basics_of: "Callable[[ReadableSpan], tuple[SpanContext, SpanContext | None, str, Any, Resource, int | None]]"
basics_of = attrgetter("_context", "_parent", "_name", "_instrumentation_scope", "_resource", "_start_time")
results_of: "Callable[[ReadableSpan], tuple[SpanKind, Status, int | None]]"
results_of = attrgetter("_kind", "_status", "_end_time")


class LiveAttributes(dict[str, Any]):
    """A span's own attribute storage. It outlives the span, and remembers what the SDK's limit drops."""

    __slots__ = ("evicted", "watchers")
    evicted: dict[str, Any] | None
    watchers: tuple[object, ...]

    def __delitem__(self, key: str) -> None:
        if self and next(iter(self)) == key:
            self.remember(key, self[key])
        super().__delitem__(key)

    def remember(self, key: str, value: Any) -> None:
        if not _LIST_ITEM_KEY.search(key):
            self.evicted = self.evicted or {}
            if len(self.evicted) < _MAX_EVICTED or key in self.evicted:
                self.evicted[key] = value

    def everything(self) -> Mapping[str, Any]:
        return {**self.evicted, **self} if self.evicted else self


@functools.cache
def _remembering(bounded_type: Any) -> Any:
    """At its limit, 1.45 evicts the oldest attribute. Later versions refuse the newest, which is often the usage."""
    if not hasattr(bounded_type(), "_dropped_logged") or not hasattr(bounded_type, "_setitem_locked"):
        return bounded_type

    class Remembering(bounded_type):  # type: ignore[misc]
        def _setitem_locked(self, key: str, value: Any) -> None:
            bounded_type._setitem_locked(self, key, value)
            if key not in self._dict:
                self._dict.remember(key, value)

    return Remembering


def live_attributes(span: "ReadableSpan") -> LiveAttributes:
    bounded: Any = span._attributes
    if type(live := bounded._dict) is not LiveAttributes:
        live = bounded._dict = LiveAttributes(live)
        live.evicted, live.watchers = None, ()
        if (remembering := _remembering(bounded.__class__)) is not type(bounded):
            bounded.__class__ = remembering
    return live


def add_to_ended(span: "ReadableSpan", attributes: Mapping[str, Any]) -> None:
    """Into a copy, since an exporter that came before us may be reading the original."""
    bounded: Any = span._attributes
    copied = copy.copy(bounded._dict)
    copied.update(attributes)
    bounded._dict = copied


def attributes_of(span: "ReadableSpan") -> Mapping[str, Any]:
    """An ended span's attributes as a plain dict. The public view is several times slower to read."""
    return getattr(span._attributes, "_dict", span._attributes) or {}


def everything_on(span: "ReadableSpan") -> Mapping[str, Any]:
    attributes = attributes_of(span)
    return attributes.everything() if type(attributes) is LiveAttributes else attributes


def has_links(span: "ReadableSpan") -> bool:
    return bool(span._links)


def has_events(span: "ReadableSpan") -> bool:
    """The public `events` takes a lock and copies, which every span would pay for."""
    return bool(getattr(span._events, "_dq", span._events))


def is_plain(span: "ReadableSpan") -> bool:
    """It has no events and no links, and has lost nothing to a limit."""
    events, links, attributes = span._events, span._links, span._attributes
    try:
        return not (events._dq or links._dq or events.dropped or links.dropped or attributes.dropped)  # type: ignore[attr-defined, union-attr]
    except AttributeError:  # a copy, which holds plain collections
        return not (events or links or span.dropped_attributes or span.dropped_events or span.dropped_links)
