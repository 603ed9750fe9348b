"""The package's own health."""

import weakref
from collections import defaultdict
from collections.abc import Callable

from agent_otel._runtime import forks

Labels = tuple[tuple[str, str], ...]

DROPPED = "agent_otel_dropped_total"
INTERNAL_ERRORS = "agent_otel_internal_errors_total"
EXPORTS = "agent_otel_exports_total"
LABELS_REJECTED = "agent_otel_labels_rejected_total"
AUDIT_WRITES = "agent_otel_audit_writes_total"

COUNTERS = {
    DROPPED: "Items that were lost or skipped, by `reason`",
    INTERNAL_ERRORS: "Errors inside agent-otel that were kept from the application, by `hook`",
    EXPORTS: "Attempts to deliver a batch, by `destination` and `outcome`",
    LABELS_REJECTED: "Labels that a guardrail dropped, cut or folded, by `reason` and `label`",
    AUDIT_WRITES: "Audit records, by `outcome`: `ok`, `failed` (and to be tried again) or `dropped`",
}
BUFFERED_ITEMS = "agent_otel_buffered_items"
BUFFERED_BYTES = "agent_otel_buffered_bytes"
DESTINATION_UP = "agent_otel_destination_up"
AUDIT_HEAD_AGE = "agent_otel_audit_head_age_seconds"
GAUGES = {
    DESTINATION_UP: "1 if the last attempt at a `destination` succeeded, else 0",
    BUFFERED_ITEMS: "Items that wait, by `buffer`",
    BUFFERED_BYTES: "Their estimated size",
    AUDIT_HEAD_AGE: "Since this process last added to the audit chain, or started",
}

_buffers: list[tuple[str, weakref.WeakMethod[Callable[[], tuple[int, int]]]]] = []
_watched: dict[str, weakref.WeakMethod[Callable[[], float]]] = {}
_levels: dict[tuple[str, Labels], float] = {}
_counts: defaultdict[tuple[str, Labels], int] = defaultdict(int)


def count(metric: str, amount: int = 1, **labels: str) -> None:
    key = (metric, tuple(labels.items()))
    _counts[key] += amount  # it calls no Python code, so no other thread or signal handler comes between


def dropped(reason: str, amount: int = 1) -> None:
    count(DROPPED, amount, reason=reason)


def counts() -> dict[tuple[str, Labels], int]:
    return dict(_counts)


def set_level(metric: str, level: float, **labels: str) -> None:
    _levels[metric, tuple(labels.items())] = level


def watch_buffer(name: str, fullness: Callable[[], tuple[int, int]]) -> None:
    """`fullness` is a method that gives items and bytes."""
    _buffers[:] = [*(buffer for buffer in _buffers if buffer[1]()), (name, weakref.WeakMethod(fullness))]


def watch_level(metric: str, read: Callable[[], float]) -> None:
    _watched[metric] = weakref.WeakMethod(read)


def forget_level(metric: str, **labels: str) -> None:
    """For a gauge whose subject has closed, whether it was set or watched."""
    _levels.pop((metric, tuple(labels.items())), None)
    _watched.pop(metric, None)


def forget_buffer(fullness: Callable[[], tuple[int, int]]) -> None:
    _buffers[:] = [(name, reference) for name, reference in _buffers if reference() not in (None, fullness)]


def levels() -> dict[tuple[str, Labels], float]:
    found = _levels.copy()
    found.update({(metric, ()): read() for metric, reference in _watched.copy().items() if (read := reference())})
    for name, reference in _buffers:
        if (fullness := reference()) is not None:
            for metric, level in zip((BUFFERED_ITEMS, BUFFERED_BYTES), fullness(), strict=True):
                key = (metric, (("buffer", name),))
                found[key] = found.get(key, 0) + level
    return found


@forks.in_every_child
def _reset_after_fork() -> None:
    _counts.clear()
    _levels.clear()
