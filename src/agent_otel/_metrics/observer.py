"""The observer that derives the catalog."""

import weakref
from collections.abc import Callable

from opentelemetry.metrics import MeterProvider

from agent_otel._compat.metrics import forget_measurements
from agent_otel._config.settings import Settings
from agent_otel._metrics.board import Board
from agent_otel._metrics.custom import CustomMetrics
from agent_otel._metrics.events import EventMetrics
from agent_otel._metrics.health import HealthMetrics
from agent_otel._metrics.instruments import expire_shortcuts
from agent_otel._metrics.operations import OperationMetrics
from agent_otel._model import keys
from agent_otel._model.events import AgentEvent, EventContext, Measurement
from agent_otel._model.protocols import Observer
from agent_otel._runtime import forks, log
from agent_otel._runtime.guard import guarded
from agent_otel._runtime.lock import run_locked

# The provider keeps its observer alive, through the callbacks.
_by_provider: weakref.WeakValueDictionary[tuple[int, str], "MetricsObserver"] = weakref.WeakValueDictionary()


class MetricsObserver(Observer):
    @staticmethod
    def on(provider: MeterProvider, settings: Settings) -> "MetricsObserver":
        """One for each provider: the SDK ignores the callbacks of an instrument that is made twice."""
        key = (id(provider), settings.metric_prefix)
        return _by_provider.get(key) or _by_provider.setdefault(key, MetricsObserver(provider, settings))

    def __init__(self, provider: MeterProvider, settings: Settings) -> None:
        log.once.forget()
        self._catch_ups: list[weakref.WeakMethod[Callable[[], object]]] = []
        self._board = Board(provider, settings, self._prepare_collection)
        self._operations = it = OperationMetrics(self._board)
        self.started, self.ended = it.started, it.ended  # type: ignore[method-assign]
        self.usage_known, self.cost_known = it.usage_known, it.cost_known  # type: ignore[method-assign]
        self._facts = EventMetrics(self._board)
        self._custom = CustomMetrics(self._board)
        self._board.register()
        self._health = HealthMetrics(self._board.meter)
        forks.in_child_while_alive(self._reset_after_fork)

    def _reset_after_fork(self) -> None:
        self._operations.start_afresh()
        expire_shortcuts()
        for tally in self._board.tallies.values():
            tally.series, tally.published = {}, {}
        forget_measurements(self._board.provider, keys.SCOPE)

    def before_each_collection(self, catch_up: Callable[[], object]) -> None:
        self._catch_ups = [*(alive for alive in self._catch_ups if alive()), weakref.WeakMethod(catch_up)]

    def event_occurred(self, event: AgentEvent, where: EventContext) -> None:
        if isinstance(event, Measurement):
            self._custom.record(event, where)
        else:
            self._facts.event_occurred(event, where)

    @guarded
    def _prepare_collection(self) -> None:
        for reference in self._catch_ups:
            if (catch_up := reference()) is not None:
                catch_up()
        run_locked(self._publish)

    def _publish(self) -> None:
        self._operations.count_starts()
        self._board.publish()
        expire_shortcuts()
