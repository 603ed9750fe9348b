"""The application's own metrics. They can be made at import, before `configure()`."""

from collections.abc import Iterable, Mapping

from agent_otel._api.events import skip_value
from agent_otel._model import values
from agent_otel._model.events import Instrument, Measurement
from agent_otel._runtime import active
from agent_otel._runtime.guard import guarded

Labels = Mapping[str, object] | None


@guarded
def _measure(
    instrument: Instrument, name: object, value: object, labels: Labels, buckets: tuple[float, ...] | None = None
) -> None:
    configured = active.runtime
    if configured is None:
        return
    amount = values.number(value)
    if amount is None or (instrument == "counter" and amount < 0):
        skip_value(f"the {instrument} {values.text(name)!r}")
        return
    given = labels.items() if isinstance(labels, Mapping) else ()
    texts = {values.text(key): text for key, item in given if (text := _label_value(item)) is not None}
    configured.note(Measurement(instrument, values.text(name), amount, texts, buckets))


def _label_value(value: object) -> str | None:
    if isinstance(value, bool | Mapping | list | tuple):
        return values.to_json(values.snapshot(value))
    return values.optional_text(value)


class Counter:
    """A count that only rises, from `counter()`. A negative value is skipped."""

    def __init__(self, name: str) -> None:
        self._name = name

    def add(self, value: float = 1, labels: Labels = None) -> None:
        _measure("counter", self._name, value, labels)


class Histogram:
    """A distribution of values, from `histogram()`."""

    def __init__(self, name: str, buckets: Iterable[float] | None) -> None:
        self._name = name
        bounds = map(values.number, buckets) if isinstance(buckets, Iterable) else ()
        self._buckets = tuple(sorted({bound for bound in bounds if bound is not None})) or None

    def record(self, value: float, labels: Labels = None) -> None:
        _measure("histogram", self._name, value, labels, self._buckets)


class Gauge:
    """A value that each `set` replaces, from `gauge()`."""

    def __init__(self, name: str) -> None:
        self._name = name

    def set(self, value: float, labels: Labels = None) -> None:
        _measure("gauge", self._name, value, labels)


def counter(name: str) -> Counter:
    """A count that only rises. Like the other two, it gains `workflow`, `agent`, `tool`, `env` and `tenant`."""
    return Counter(name)


def histogram(name: str, buckets: Iterable[float] | None = None) -> Histogram:
    """A distribution. A name that ends in `_ms`, `_tokens` or `_bytes` has buckets to suit."""
    return Histogram(name, buckets)


def gauge(name: str) -> Gauge:
    """A value that rises and falls."""
    return Gauge(name)
