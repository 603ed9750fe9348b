"""Parsers of the settings that shape the catalog's metrics."""

import re
from itertools import pairwise

from agent_otel._config.parsers import strings
from agent_otel._model.operation import KINDS
from agent_otel._model.values import number

_MAX_BOUNDS = 50
_MAX_LABELS = 8
_TAKEN_LABELS = (
    *(*KINDS, "env", "tenant", "status", "error_type", "type", "kind", "name", "reason"),
    *("scorer", "feedback_type", "source", "event", "limit", "action"),
    *("worker", "bounds", "overflow"),  # a scrape or a full metric may add these
    *("le", "quantile", "job", "instance"),  # Prometheus' own
)


def prometheus_spelling(text: str) -> str:
    return re.sub("[^a-zA-Z0-9]+", "_", text[:200]).strip("_")


def label_keys(value: object) -> tuple[str, ...]:
    """Keys of session labels, each of which can become a metric label of its own."""
    keys = tuple(dict.fromkeys(strings(value)))
    if len(keys) > _MAX_LABELS:
        raise ValueError(f"expected at most {_MAX_LABELS} keys")
    seen: dict[str, str] = {}
    for key in keys:
        label = prometheus_spelling(key)
        if "=" in key:
            raise ValueError("expected keys alone; the values come from session(labels=...)")
        if not label[:1].isalpha():
            raise ValueError(f"{key!r} does not start with a letter from a to z, so Prometheus would refuse it")
        if label in _TAKEN_LABELS or label.startswith("otel_scope_"):
            raise ValueError(f"metrics have a label {label!r} already; give the session's label another key")
        if seen.setdefault(label, key) != key:
            raise ValueError(f"{seen[label]!r} and {key!r} would both be {label!r} in Prometheus")
    return keys


def bucket_bounds(value: object) -> tuple[float, ...]:
    """Milliseconds, in rising order."""
    if isinstance(value, list | tuple):
        value = ",".join(map(str, value))
    bounds: list[float] = []
    for item in strings(str(value).strip("[] ")):
        bound = number(item)
        if bound is None or not 0 < bound < 1e12:
            raise ValueError(f"{item[:40]!r} is no number of milliseconds above 0; expected a list such as 50,250,1000")
        bounds.append(int(bound) if bound == int(bound) else bound)
    if not 0 < len(bounds) <= _MAX_BOUNDS:
        raise ValueError(f"expected 1 to {_MAX_BOUNDS} bounds")
    for lower, upper in pairwise(bounds):
        if lower >= upper:
            raise ValueError(f"expected bounds in rising order, but {upper} follows {lower}")
    return tuple(bounds)
