"""Keeps each metric under the SDK's 2,000 series, past which it would lose all its labels."""

from typing import Generic, TypeVar

from agent_otel._metrics.labels import OTHER, LabelGuard
from agent_otel._runtime.health import Labels

T = TypeVar("T")

_NAMED_SERIES = 1900
_FOLDED_SERIES = 1990
_SURVIVORS = ("status", "type", "env", "kind")
_LAST_RESORT: Labels = (("overflow", "true"),)


def folded(labels: Labels) -> Labels:
    return tuple((key, value if key in _SURVIVORS else OTHER) for key, value in labels)


class SeriesTable(Generic[T]):
    def __init__(self, name: str, guard: LabelGuard) -> None:
        self.name = name
        self.series: dict[Labels, T] = {}
        self._guard = guard

    def fit(self, labels: Labels) -> Labels:
        """The labels under which a measurement has room."""
        if labels in self.series or len(self.series) < _NAMED_SERIES:
            return labels
        self.report_full()
        labels = folded(labels)
        return labels if labels in self.series or len(self.series) < _FOLDED_SERIES else _LAST_RESORT

    def report_full(self) -> None:
        self._guard.reject("series_limit", self.name, f"combinations near 2,000 series; new ones become {OTHER!r}")
