"""A metric's series, kept under the SDK's limit of 2,000, past which it would lose all its labels."""

from collections.abc import Callable, Iterable
from typing import Generic, TypeVar

from opentelemetry.metrics import CallbackOptions, Meter, Observation

from agent_otel._metrics.catalog import otlp_name
from agent_otel._metrics.labels import OTHER, LabelGuard
from agent_otel._model.trace_links import NO_SPAN
from agent_otel._runtime.health import Labels

T = TypeVar("T")

_NAMED_SERIES = 1900
_FOLDED_SERIES = 1990
_KEYS_THAT_STAY = ("status", "type", "env", "kind")
_LAST_RESORT: Labels = (("overflow", "true"),)


def folded(labels: Labels) -> Labels:
    """With each name replaced by `other`."""
    return tuple((key, value if key in _KEYS_THAT_STAY else OTHER) for key, value in labels)


def observations(series: Iterable[tuple[Labels, float]]) -> list[Observation]:
    return [Observation(value, dict(labels), NO_SPAN) for labels, value in series]


class SeriesTable(Generic[T]):
    """One metric's series, by their labels. Runs under the process lock."""

    def __init__(self, name: str, guard: LabelGuard, new_series: Callable[[Labels], T]) -> None:
        self.name = name
        self.series: dict[Labels, T] = {}
        self._guard = guard
        self._new_series = new_series

    def labelled(self, labels: Labels) -> T:
        """The series with these labels. Once the table is full, new labels share a folded series."""
        if labels not in self.series:
            labels = self._with_room(labels)
            if labels not in self.series:
                self.series[labels] = self._new_series(labels)
        return self.series[labels]

    def report_full(self) -> None:
        self._guard.reject("series_limit", self.name, f"combinations near 2,000 series; new ones become {OTHER!r}")

    def _with_room(self, labels: Labels) -> Labels:
        if len(self.series) < _NAMED_SERIES:
            return labels
        self.report_full()
        labels = folded(labels)
        if labels in self.series or len(self.series) < _FOLDED_SERIES:
            return labels
        return _LAST_RESORT


class Count:
    """One series of a `Counter`."""

    __slots__ = ("value",)

    def __init__(self, _labels: Labels = ()) -> None:
        self.value: float = 0


class Counter(SeriesTable[Count]):
    """A counter that we add up ourselves, for the SDK to observe. That is far cheaper than the SDK's `add`."""

    def __init__(self, name: str, guard: LabelGuard) -> None:
        super().__init__(name, guard, Count)
        self._published: dict[Labels, float] = {}

    def register(self, meter: Meter, description: str, before_reading: Callable[[], object] | None) -> None:
        def observe(_options: CallbackOptions) -> list[Observation]:
            if before_reading is not None:
                before_reading()
            return observations(self._published.items())

        # No unit: the Prometheus exporters would append it to the name.
        meter.create_observable_counter(otlp_name(self.name), [observe], description=description)

    def publish(self) -> None:
        """Fix the values that the SDK will observe."""
        self._published = {labels: count.value for labels, count in self.series.items()}

    def clear(self) -> None:
        self.series.clear()
        self._published = {}
