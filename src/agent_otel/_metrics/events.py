"""The metrics of scores, feedback, refusals, limits and events."""

from agent_otel._compat.metrics import readers_of
from agent_otel._metrics import catalog
from agent_otel._metrics.instruments import Histogram, Instruments
from agent_otel._model import keys
from agent_otel._model.events import AgentEvent, Event, EventContext, Feedback, LimitReached, Range, Refusal, Score
from agent_otel._runtime import health, log
from agent_otel._runtime.health import Labels
from agent_otel._version import __version__

_MAX_RANGES = 32
# Feedback with no range may be a thumb, a fraction, stars or a percentage.
_ANY_FEEDBACK_BUCKETS = (-1, 0, 0.25, 0.5, 0.75, 1, 2, 3, 4, 5, 10, 25, 50, 75, 100)


class EventMetrics:
    """Counts each event, and buckets the value of a score or of feedback by its range."""

    def __init__(self, instruments: Instruments) -> None:
        self._instruments = instruments
        self._by_range: dict[tuple[catalog.Metric, Range | None], Histogram] = {}

    def record(self, event: AgentEvent, where: EventContext) -> None:
        ancestors: tuple[str | None, ...] = (None, None)
        refused: tuple[str | None, ...] = (None, None)
        if (operation := where.operation) is not None:
            ancestors = (operation.agent, operation.workflow)
            refused = (operation.kind, operation.name)
        match event:
            case Event(name):
                self._count(catalog.EVENTS, (name, *ancestors), where)
            case Refusal(reason):
                self._count(catalog.REFUSALS, (*refused, reason), where)
            case LimitReached(limit, action):
                self._count(catalog.LIMITS_EXCEEDED, (limit, action, *ancestors), where)
            case Score(scorer, value, bounds):
                labels = self._count(catalog.SCORES, (scorer, *ancestors), where)
                self._bucket(catalog.SCORE_VALUE, labels, value, bounds, where)
            case Feedback(feedback_type, source, rating, bounds):
                labels = self._count(catalog.FEEDBACK, (feedback_type, source, *ancestors), where)
                self._bucket(catalog.FEEDBACK_VALUE, labels, rating, bounds, where)

    def _count(self, metric: catalog.Metric, values: tuple[str | None, ...], where: EventContext) -> Labels:
        given = zip((*metric.labels, "env", "tenant"), (*values, where.env, where.tenant), strict=True)
        labels = self._instruments.guard.labels(given, proven=False)
        if (session_labels := self._instruments.session_labels).keys:
            labels += session_labels.guarded(session_labels.values_in(where.session_context))
        self._instruments.counters[metric].labelled(labels).value += 1
        return labels

    def _bucket(
        self, metric: catalog.Metric, labels: Labels, value: object, bounds: Range | None, where: EventContext
    ) -> None:
        if not isinstance(value, int | float):
            return
        if (metric, bounds) not in self._by_range and len(self._by_range) >= _MAX_RANGES:
            health.dropped("too_many_ranges")
            log.once.warn("ranges", f"over {_MAX_RANGES} ranges are in use; values in others are counted, not bucketed")
            return
        if self._has_stock_prometheus_reader():
            # It mislabels a name that two meters use with different keys, and reads an empty value as none.
            every_key = (*metric.labels, "env", "tenant", *self._instruments.session_labels.keys)
            labels = tuple((dict.fromkeys(every_key, "") | dict(labels)).items())
        self._instruments.samples.add(self._histogram(metric, bounds).labelled(labels), value, where)

    def _histogram(self, metric: catalog.Metric, bounds: Range | None) -> Histogram:
        """Buckets belong to an instrument, so each range has a meter of its own."""
        if (metric, bounds) not in self._by_range:
            scope = keys.SCOPE
            buckets: tuple[float, ...] = _ANY_FEEDBACK_BUCKETS
            if bounds is not None:
                scope = f"{keys.SCOPE}.range({bounds[0]},{bounds[1]})"
                buckets = catalog.buckets_for_range(bounds)
            instruments = self._instruments
            meter = instruments.provider.get_meter(scope, __version__)
            name = f"{instruments.prefix}_{metric.name}"
            self._by_range[metric, bounds] = instruments.new_histogram(meter, name, buckets, metric.help)
        return self._by_range[metric, bounds]

    def _has_stock_prometheus_reader(self) -> bool:
        modules = (type(reader).__module__ for reader in readers_of(self._instruments.provider))
        return "opentelemetry.exporter.prometheus" in modules
