"""Our side of the SDK's instruments: counters are tallies that observable counters read."""

from bisect import bisect_left
from collections.abc import Callable, Iterable, Sequence
from time import monotonic

from opentelemetry.context import Context
from opentelemetry.metrics import CallbackOptions, Histogram, Meter, Observation

from agent_otel._compat.metrics import Amount, record_signed, shortcuts_to
from agent_otel._metrics.catalog import otlp_name
from agent_otel._metrics.labels import LabelGuard
from agent_otel._metrics.series import SeriesTable
from agent_otel._model.events import EventContext
from agent_otel._model.operation import Operation
from agent_otel._model.trace_links import NO_SPAN, context_of
from agent_otel._runtime.health import Labels

_SHORTCUT_SECONDS = 1
_SDK_BOUNDS = (0, 5, 10, 25, 50, 75, 100, 250, 500, 750, 1000, 2500, 5000, 7500, 10000)
_epoch = 0


def exemplar_context(source: Operation | EventContext) -> Context:
    """An exemplar must lead to a trace that exists."""
    return context_of(source) if source.exported else NO_SPAN


def observations(series: Iterable[tuple[Labels, float]]) -> list[Observation]:
    return [Observation(value, dict(labels), NO_SPAN) for labels, value in series]


class _Count:
    __slots__ = ("value",)

    def __init__(self) -> None:
        self.value: float = 0


class Tally(SeriesTable[_Count]):
    def __init__(self, name: str, guard: LabelGuard) -> None:
        super().__init__(name, guard)
        self.published: dict[Labels, float] = {}

    def add(self, labels: Labels, amount: float = 1) -> None:
        count = self.series.get(labels) or self.series.setdefault(self.fit(labels), _Count())
        count.value += amount

    def publish(self) -> None:
        self.published = {labels: count.value for labels, count in self.series.items()}

    def register(self, meter: Meter, description: str, before_reading: Callable[[], object] | None = None) -> None:
        def observe(_options: CallbackOptions) -> list[Observation]:
            if before_reading is not None:
                before_reading()
            return observations(self.published.items())

        # No unit: the Prometheus exporters would append it to the name.
        meter.create_observable_counter(otlp_name(self.name), [observe], description=description)


class _Series:
    def __init__(self, labels: Labels) -> None:
        self.attributes = dict(labels)
        self.shortcuts: list[Callable[[Amount, bool], None]] | None = None  # empty where nothing reads the metrics
        self.valid_until, self.epoch = 0.0, 0
        self.with_exemplar: set[int | None] = set()  # buckets


class Distribution(SeriesTable[_Series]):
    """A bucket keeps one exemplar, so it is offered one a second. Other values skip the SDK's look-ups."""

    def __init__(self, name: str, guard: LabelGuard, histogram: Histogram, bounds: Sequence[float] | None) -> None:
        super().__init__(name, guard)
        self._histogram, self._bounds, self._amount = histogram, bounds or _SDK_BOUNDS, Amount()

    def record(self, labels: Labels, value: float, source: Operation | EventContext) -> None:
        series = self.series.get(labels)
        if series is None:
            labels = self.fit(labels)
            series = self.series.setdefault(labels, _Series(labels))
        bucket = bisect_left(self._bounds, value) if source.exported else None
        is_valid = series.epoch == _epoch and monotonic() < series.valid_until
        if is_valid and series.shortcuts is not None and (bucket is None or bucket in series.with_exemplar):
            self._amount.value = value
            for add in series.shortcuts:
                add(self._amount, False)
            return
        record_signed(self._histogram, value, series.attributes, exemplar_context(source))
        if not is_valid:
            series.shortcuts, series.with_exemplar = shortcuts_to(self._histogram, series.attributes), set()
            series.valid_until, series.epoch = monotonic() + _SHORTCUT_SECONDS, _epoch
        series.with_exemplar.add(bucket)


def expire_shortcuts() -> None:
    """A collection takes the exemplars, and a forked child forgets the series."""
    global _epoch
    _epoch += 1


def distribution(
    meter: Meter, name: str, guard: LabelGuard, buckets: tuple[float, ...] | None, description: str = ""
) -> Distribution:
    histogram = meter.create_histogram(otlp_name(name), "", description, explicit_bucket_boundaries_advisory=buckets)
    return Distribution(name, guard, histogram, buckets)
