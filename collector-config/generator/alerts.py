"""The alerts and their thresholds."""

from collections.abc import Iterator

from names import (
    AUDIT_BACKLOG,
    AUDIT_HEAD_AGE,
    AUDIT_WRITES,
    CONFLICT,
    CREATED,
    DROPPED,
    EXPIRED,
    IDEMPOTENT_REQUESTS,
    LABELS_REJECTED,
    Names,
    rate_of,
)
from promql import Series, growth, share, total

from agent_otel._metrics import catalog

Rule = dict[str, object]

_SERVICE = ("job", "env")
_AGENT = (*_SERVICE, "agent")
_PERCENT = "{{ $value | humanizePercentage }}"
_NUMBER = '{{ $value | printf "%.0f" }}'


def _alert(name: str, expression: str, lasting: str, summary: str, description: str, severity: str = "warning") -> Rule:
    return {
        "alert": name,
        "expr": expression,
        "for": lasting,
        "labels": {"severity": severity},
        "annotations": {"summary": "{{ $labels.job }}: " + summary, "description": description},
    }


def _spike(rate: Series, seconds: int, floor: float) -> str:
    """At least `floor` in `seconds`, and over three times the hour before. With no history, the floor decides."""
    now = total(rate, *_SERVICE)
    return f"{now} * {seconds} >= {floor}\nunless {now} <= 3 * avg_over_time({now}[1h:1m] offset 10m)"


def _lately(rate: Series, *by: str) -> str:
    """Outlasts the rate's own window, so that a trickle is one alert and not many."""
    return f"{total(f'max_over_time({rate}[15m])', 'job', *by)} > 0"


def _over(window: str, part: Series, whole: Series, *by: str) -> str:
    return share(f"sum_over_time({part}[{window}])", f"sum_over_time({whole}[{window}])", *by)


def _runs(names: Names) -> Iterator[Rule]:
    ended = names.rate(catalog.FAMILIES["agent"].ended)
    # Where nothing ended in 5 minutes, look further back: an agent that runs seldom could otherwise fail every time.
    earlier = _over("10m", ended.where('status="error"'), ended, *_AGENT)
    yield _alert(
        "AgentErrorsHigh",
        f"({names.error_ratio('agent')}\nor {earlier}) > 0.05",
        "5m",
        f"{_PERCENT} of the runs of {{{{ $labels.agent }}}} fail",
        "Over 5% of runs end as errors. Refusals and cancellations are not errors. The overview has the error types.",
        "critical",
    )
    yield _alert(
        "AgentConcurrencyHigh",
        f"{total(names.running('agent'), *_SERVICE)} > 100",
        "2m",
        f"{_NUMBER} agent runs are in progress",
        "Over 100 at once. If starts have not risen, runs are stuck: look for a slow model or tool.",
    )
    yield _alert(
        "AgentLatencyHigh",
        f"{names.agent_p95} / 1000 > 30",
        "5m",
        f"the p95 of {{{{ $labels.agent }}}} is about {_NUMBER} s",
        "The p95 is above 30 s. It is interpolated between the bucket bounds of 15 s and 60 s, so the true value may "
        "be as low as 15 s. The exemplars on the overview lead to slow traces.",
    )
    yield _alert(
        "AgentFirstTokenSlow",
        f"{names.first_token_p95} / 1000 > 10",
        "10m",
        f"the p95 of the first token from {{{{ $labels.model }}}} is about {_NUMBER} s",
        "Over 5% of its streams take more than 10 s to begin. Look for retries or longer prompts on the models "
        "dashboard. A model that reasons first may need a higher threshold.",
    )
    yield _alert(
        "AgentRefusalSpike",
        _spike(names.rate(catalog.REFUSALS), 300, 10),
        "2m",
        f"{_NUMBER} refusals in 5 minutes",
        "At least 10, and over three times the rate of the hour before. The tools dashboard has the reasons.",
    )
    yield _alert(
        "AgentLimitExceeded",
        _lately(names.rate(catalog.LIMITS_EXCEEDED), "env", "limit", "action"),
        "0s",
        "a run reached its limit on {{ $labels.limit }}",
        "It was stopped, unless the action is warn. The overview says which agent it was, and its trace is kept.",
    )


def _spend(names: Names) -> Iterator[Rule]:
    yield _alert(
        "AgentSpendSpike",
        _spike(names.rate(catalog.COST), 3600, 10),
        "2m",
        f"models cost ${_NUMBER} an hour",
        "At least $10 an hour, and over three times the rate of the hour before. Look for a loop or a dearer model.",
    )
    yield _alert(
        "AgentModelUnpriced",
        _lately(names.rate(catalog.UNPRICED), "env", "model"),
        "0s",
        "{{ $labels.model }} has no price",
        "Its requests are missing from spend. Upgrade genai-prices, or name it in OTEL_AGENT_PRICES.",
    )
    yield _alert(
        "AgentModelUnmetered",
        _lately(names.rate(catalog.UNMETERED), "env", "model"),
        "0s",
        "{{ $labels.model }} reports no usage",
        "Its requests are missing from tokens and spend. An OpenAI stream needs include_usage in its stream_options.",
    )


def _idempotency(names: Names) -> Iterator[Rule]:
    events = names.rate(catalog.EVENTS)
    for name, severity, ratio in (("High", "warning", 0.01), ("Critical", "critical", 0.03)):
        yield _alert(
            f"AgentIdempotencyConflicts{name}",
            f"{share(events.where(CONFLICT), events.where(IDEMPOTENT_REQUESTS), *_SERVICE)} > {ratio}",
            "10m",
            f"{_PERCENT} of idempotent requests conflict",
            f"Over {ratio:.0%} of requests bring a known key with another payload. Look for a client that reuses keys.",
            severity,
        )
    yield _alert(
        "AgentIdempotencyExpiryHigh",
        # Keys expire in sweeps. A window shorter than the time between two would keep restarting the alert's clock.
        f"{_over('25m', events.where(EXPIRED), events.where(CREATED), *_SERVICE)} > 0.2",
        "30m",
        f"expired idempotency keys are {_PERCENT} of those created",
        "Over 20%. A retry that comes after its key has expired runs again, so check the keys' time to live.",
    )


def _health(names: Names) -> Iterator[Rule]:
    overflow = rate_of(LABELS_REJECTED).where('reason=~"overflow|series_limit|too_many_keys"')
    yield _alert(
        "AgentLabelOverflow",
        _lately(overflow, "reason", "label"),
        "0s",
        "{{ $labels.label }} is full ({{ $labels.reason }})",
        "Totals are right, but new names are lost. Take ids out of names, or raise OTEL_AGENT_MAX_LABEL_VALUES.",
    )
    yield _alert(
        "AgentTelemetryDropped",
        _lately(rate_of(DROPPED), "reason"),
        "0s",
        "telemetry was dropped ({{ $labels.reason }})",
        "The health dashboard shows how much, and the state of each destination and buffer.",
    )
    yield _alert(
        "AgentAuditWritesFailing",
        _lately(rate_of(AUDIT_WRITES).where('outcome=~"failed|dropped"'), "outcome"),
        "0s",
        "audit writes {{ $labels.outcome }}",
        "The application's log has the cause. A dropped record is missing from the chain for good.",
        "critical",
    )
    # The window is shorter than the age, so this is work that ended after the last record. Idleness has none.
    ended = (names.raw(catalog.FAMILIES[kind].ended) for kind in ("agent", "workflow"))
    work = [f"{total(growth(counter, '10m'), 'job', 'instance')} > 0" for counter in ended]
    yield _alert(
        "AgentAuditHeadStale",
        # Scraped workers share their counters but not their gauges, and an idle one's head is rightly old.
        f"min by (job, instance) ({AUDIT_HEAD_AGE}) > 900 and ({' or '.join(work)})\n"
        f"or max by (job, instance) ({AUDIT_HEAD_AGE} > 900 and ignoring (buffer) {AUDIT_BACKLOG} > 0)",
        "5m",
        "{{ $labels.instance }} has written no audit record for {{ $value | humanizeDuration }}",
        "Runs have ended since, or records are waiting. Check the file or database of OTEL_AGENT_AUDIT.",
        "critical",
    )


def alerts(names: Names) -> list[Rule]:
    return [*_runs(names), *_spend(names), *_idempotency(names), *_health(names)]
