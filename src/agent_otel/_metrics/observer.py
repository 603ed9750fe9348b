"""The observer that derives the catalog's metrics, and exports our own health beside them."""

import functools
import weakref
from collections.abc import Callable

from opentelemetry.metrics import CallbackOptions, MeterProvider, Observation

from agent_otel._compat.metrics import forget_measurements
from agent_otel._config.settings import Settings
from agent_otel._metrics.catalog import otlp_name
from agent_otel._metrics.custom import CustomMetrics
from agent_otel._metrics.events import EventMetrics
from agent_otel._metrics.instruments import Instruments
from agent_otel._metrics.operations import OperationMetrics
from agent_otel._metrics.series import observations
from agent_otel._model import keys
from agent_otel._model.events import AgentEvent, EventContext, Measurement
from agent_otel._model.protocols import Observer
from agent_otel._runtime import forks, health, log
from agent_otel._runtime.guard import guarded
from agent_otel._runtime.lock import run_locked

# The provider keeps its observer alive, through the callbacks.
_by_provider: weakref.WeakValueDictionary[tuple[int, str], "MetricsObserver"] = weakref.WeakValueDictionary()


class MetricsObserver(OperationMetrics, Observer):
    """All our metrics on one meter provider."""

    @staticmethod
    def on(provider: MeterProvider, settings: Settings) -> "MetricsObserver":
        """One for each provider: the SDK ignores the callbacks of an instrument that is made twice."""
        key = (id(provider), settings.metric_prefix)
        return _by_provider.get(key) or _by_provider.setdefault(key, MetricsObserver(provider, settings))

    def __init__(self, provider: MeterProvider, settings: Settings) -> None:
        super().__init__(Instruments(provider, settings))
        log.once.forget()
        self._catch_ups: list[weakref.WeakMethod[Callable[[], object]]] = []
        self._events = EventMetrics(self._instruments)
        self._custom = CustomMetrics(self._instruments)
        self._earlier_health = health.counts()  # the counts are the process's; an earlier provider has told of these
        self._instruments.register(self._begin_collection)
        self._register_health()
        forks.in_child_while_alive(self._reset_after_fork)

    def before_each_collection(self, catch_up: Callable[[], object]) -> None:
        self._catch_ups = [*(alive for alive in self._catch_ups if alive()), weakref.WeakMethod(catch_up)]

    def event_occurred(self, event: AgentEvent, where: EventContext) -> None:
        if isinstance(event, Measurement):
            self._custom.record(event, where)
        else:
            self._events.record(event, where)

    @guarded
    def _begin_collection(self) -> None:
        for reference in self._catch_ups:
            if (catch_up := reference()) is not None:
                catch_up()
        run_locked(self._publish)
        self._instruments.samples.write()

    def _publish(self) -> None:
        self.prepare_collection()
        self._instruments.publish()

    def _register_health(self) -> None:
        meter = self._instruments.meter
        for name, help in health.COUNTERS.items():
            meter.create_observable_counter(otlp_name(name), [functools.partial(self._health_counts, name)], "", help)
        for name, help in health.GAUGES.items():
            meter.create_observable_gauge(otlp_name(name), [functools.partial(_health_levels, name)], "", help)

    def _health_counts(self, metric: str, _options: CallbackOptions) -> list[Observation]:
        since = ((key, count - self._earlier_health.get(key, 0)) for key, count in health.counts().items())
        return observations((labels, count) for (name, labels), count in since if name == metric and count)

    def _reset_after_fork(self) -> None:
        self._earlier_health = {}
        for counter in self._instruments.counters.values():
            counter.clear()
        self.clear()
        forget_measurements(self._instruments.provider, keys.SCOPE)


def _health_levels(metric: str, _options: CallbackOptions) -> list[Observation]:
    return observations((labels, level) for (name, labels), level in health.levels().items() if name == metric)
