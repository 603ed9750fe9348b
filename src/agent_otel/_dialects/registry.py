"""Finds the dialects, and picks the one that reads a span: by its scope, or else by a marker attribute."""

import functools
import importlib
import pkgutil

from agent_otel import _dialects
from agent_otel._dialects.base import Dialect, Reading, SpanView


def _discover() -> list[Dialect]:
    names = (f"{_dialects.__name__}.{module.name}" for module in pkgutil.iter_modules(_dialects.__path__))
    modules = [importlib.import_module(name) for name in names if name != __name__]
    return sorted((module.DIALECT for module in modules if hasattr(module, "DIALECT")), key=lambda found: found.rank)


_DIALECTS = _discover()
MARKERS = frozenset(marker for dialect in _DIALECTS for marker in dialect.markers)


@functools.lru_cache(maxsize=1024)
def for_scope(scope: str) -> Dialect | None:
    return next((dialect for dialect in _DIALECTS if scope.startswith(dialect.scopes)), None)


@functools.lru_cache(maxsize=1024)
def _for_markers(markers: frozenset[str]) -> Dialect | None:
    return next((dialect for dialect in _DIALECTS if not markers.isdisjoint(dialect.markers)), None)


def read(span: SpanView) -> Reading | None:
    """Read a span. Return None if it is no operation, or does not say so yet."""
    dialect = for_scope(span.scope) or _for_markers(MARKERS.intersection(span.attributes))
    if dialect is None:
        return None
    return dialect.read(span)
