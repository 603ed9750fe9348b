"""The catalog's instruments on one meter provider."""

from collections.abc import Callable

from opentelemetry.metrics import MeterProvider

from agent_otel._config.settings import Settings
from agent_otel._metrics import catalog
from agent_otel._metrics.instruments import Distribution, Tally, distribution
from agent_otel._metrics.labels import LabelGuard
from agent_otel._model import keys
from agent_otel._model.operation import KINDS
from agent_otel._runtime.health import Labels
from agent_otel._version import __version__

_ENTITY_KEYS = (*KINDS, "name")


class Board:
    def __init__(self, provider: MeterProvider, settings: Settings, before_collection: Callable[[], object]) -> None:
        self.provider = provider
        self.meter = provider.get_meter(keys.SCOPE, __version__)
        self.guard = LabelGuard(settings)
        self.prefix = settings.metric_prefix
        self.tallies: dict[catalog.Metric, Tally] = {}
        self.distributions: dict[catalog.Metric, Distribution] = {}
        for metric in catalog.METRICS:
            name = f"{self.prefix}_{metric.name}"
            if metric.type == "counter":
                self.tallies[metric] = Tally(name, self.guard)
            elif metric.buckets is not None:
                self.distributions[metric] = distribution(self.meter, name, self.guard, metric.buckets, metric.help)
        self._before_collection = before_collection

    def register(self) -> None:
        """The SDK calls back in this order, so the first counter's callback opens each collection."""
        for index, (metric, tally) in enumerate(self.tallies.items()):
            tally.register(self.meter, metric.help, None if index else self._before_collection)

    def publish(self) -> None:
        """All counters show the same moment, so that started minus ended is never negative."""
        for tally in self.tallies.values():
            tally.publish()

    def clean(self, *labels: tuple[str, str | None]) -> Labels:
        """Apply the guardrails that look at one name alone, and leave out labels with no value."""
        guard = self.guard
        return tuple((key, guard.name(key, value)) for key, value in labels if value and guard.allows(key))

    def admit(self, labels: Labels, *, proven: bool = True) -> Labels:
        """`proven` is whether the entities among them have succeeded."""
        return tuple(
            (key, self.guard.admit(key, value, proven=proven or key not in _ENTITY_KEYS)) for key, value in labels
        )
