"""The series that rules and dashboards read, as Prometheus names them."""

from dataclasses import dataclass

from promql import Series

from agent_otel._metrics import catalog
from agent_otel._model.operation import Kind
from agent_otel._runtime import health

DROPPED = Series(health.DROPPED, ("reason",))
EXPORTS = Series(health.EXPORTS, ("destination", "outcome"))
INTERNAL_ERRORS = Series(health.INTERNAL_ERRORS, ("hook",))
LABELS_REJECTED = Series(health.LABELS_REJECTED, ("reason", "label"))
AUDIT_WRITES = Series(health.AUDIT_WRITES, ("outcome",))
HEALTH_COUNTERS = (DROPPED, EXPORTS, INTERNAL_ERRORS, LABELS_REJECTED, AUDIT_WRITES)

DESTINATION_UP = Series(health.DESTINATION_UP, ("destination",))
BUFFERED_ITEMS = Series(health.BUFFERED_ITEMS, ("buffer",))
BUFFERED_BYTES = Series(health.BUFFERED_BYTES, ("buffer",))
AUDIT_BACKLOG = BUFFERED_BYTES.where('buffer="audit_records"')
AUDIT_HEAD_AGE = Series(health.AUDIT_HEAD_AGE)

IDEMPOTENT_REQUESTS = 'event=~"idempotency[.]request[.](created|reused|conflict)"'
CREATED = 'event="idempotency.request.created"'
REUSED = 'event="idempotency.request.reused"'
CONFLICT = 'event="idempotency.request.conflict"'
EXPIRED = 'event="idempotency.keys.expired"'


def rate_of(counter: Series) -> Series:
    """The recorded rate of a counter, over all of a service's processes."""
    return Series(f"job:{counter.name.removesuffix('_total')}:rate5m", counter.labels)


@dataclass(frozen=True)
class Names:
    """The catalog's series and the recorded ones, under one metric prefix."""

    prefix: str

    def raw(self, metric: catalog.Metric) -> Series:
        name = metric.name
        if metric.type == "counter":
            name = f"{name.removesuffix('_total')}_total"
        return self._series("{}_" + name, *metric.labels)

    def rate(self, metric: catalog.Metric) -> Series:
        return rate_of(self.raw(metric))

    def running(self, kind: Kind) -> Series:
        return self._series(f"job:{{}}_{kind}_running:sum", *catalog.FAMILIES[kind].labels)

    def error_ratio(self, kind: Kind) -> Series:
        return Series(f"job:{self.prefix}_{kind}_errors:ratio_rate5m", ("env", kind))

    @property
    def agent_p95(self) -> Series:
        return Series(f"job:{self.prefix}_agent_duration_ms:p95_5m", ("env", "agent"))

    @property
    def first_token_p95(self) -> Series:
        return Series(f"job:{self.prefix}_model_time_to_first_token_ms:p95_5m", ("env", "model"))

    @property
    def price(self) -> Series:
        return Series(f"model:{self.prefix}_price:usd_per_million_tokens", ("model", "direction", "type"))

    @property
    def token_cost(self) -> Series:
        return self._series("job:{}_model_token_cost_usd:rate5m", *catalog.COST.labels)

    def _series(self, template: str, *labels: str) -> Series:
        return Series(template.format(self.prefix), ("env", "tenant", *labels))
