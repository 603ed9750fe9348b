"""Exports the package's own health."""

import functools

from opentelemetry.metrics import CallbackOptions, Meter, Observation

from agent_otel._metrics.catalog import otlp_name
from agent_otel._metrics.instruments import observations
from agent_otel._runtime import forks, health


class HealthMetrics:
    def __init__(self, meter: Meter) -> None:
        self._before = health.counts()  # the counts are the process's, and an earlier provider has told of these
        forks.in_child_while_alive(self._reset_after_fork)
        for name, description in health.COUNTERS.items():
            meter.create_observable_counter(otlp_name(name), [functools.partial(self._observe, name)], "", description)
        for name, description in health.GAUGES.items():
            meter.create_observable_gauge(
                otlp_name(name), [functools.partial(self._observe_level, name)], "", description
            )

    def _observe_level(self, metric: str, _options: CallbackOptions) -> list[Observation]:
        return observations((labels, level) for (name, labels), level in health.levels().items() if name == metric)

    def _reset_after_fork(self) -> None:
        self._before = {}

    def _observe(self, metric: str, _options: CallbackOptions) -> list[Observation]:
        since = ((key, count - self._before.get(key, 0)) for key, count in health.counts().items())
        return observations((labels, count) for (name, labels), count in since if name == metric and count)
