"""Finds the dialects, and picks the one that reads a span: by its scope, or else by a marker attribute."""

import functools
import importlib
import pkgutil

from agent_otel import _dialects
from agent_otel._dialects.base import Attributes, Dialect, Reading, SpanView


def _discover() -> list[Dialect]:
    names = (f"{_dialects.__name__}.{module.name}" for module in pkgutil.iter_modules(_dialects.__path__))
    modules = [importlib.import_module(name) for name in names if name != __name__]
    return sorted((module.DIALECT for module in modules if hasattr(module, "DIALECT")), key=lambda found: found.rank)


_DIALECTS = _discover()
_BY_MARKERS = [(frozenset(dialect.markers), dialect) for dialect in _DIALECTS if dialect.markers]
MARKERS = frozenset[str]().union(*(markers for markers, _ in _BY_MARKERS))
# The last dialect reads the GenAI conventions, and so most spans. One test rules out all the others.
_LAST_ONLY = _BY_MARKERS[-1:]
_EARLIER_MARKERS = frozenset[str]().union(*(markers for markers, _ in _BY_MARKERS[:-1]))
SPAN_NAMES = tuple(prefix for dialect in _DIALECTS for prefix in dialect.span_names)


def scope_for_name(span_name: str) -> str:
    """The scope under which to read a span whose name starts with one of `SPAN_NAMES`."""
    return next(dialect.scopes[0] for dialect in _DIALECTS if span_name.startswith(dialect.span_names))


@functools.lru_cache(maxsize=1024)
def for_scope(scope: str) -> Dialect | None:
    return next((dialect for dialect in _DIALECTS if scope.startswith(dialect.scopes)), None)


def is_read_by_conventions(scope: str, attributes: Attributes) -> bool:
    """Whether the last dialect is the one to read a span, if any does."""
    if (dialect := for_scope(scope)) is not None:
        return dialect is _DIALECTS[-1]
    return _EARLIER_MARKERS.isdisjoint(attributes)


def read(span: SpanView) -> Reading | None:
    """Read a span. Return None if it is no operation, or does not say so yet."""
    if (dialect := for_scope(span.scope)) is not None:
        return dialect.read(span)
    for markers, dialect in _LAST_ONLY if _EARLIER_MARKERS.isdisjoint(span.attributes) else _BY_MARKERS:
        if not markers.isdisjoint(span.attributes):
            return dialect.read(span)
    return None
