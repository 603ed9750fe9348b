"""The committed rules, under `promtool test rules`."""

import subprocess
from itertools import accumulate

import pytest
import yaml

from agent_otel._metrics import catalog

from support.processes import require
from support.promtool import RULES, STALE, check, process

MINUTES = 50
STARTED = 'mastra_agent_runs_started_total{agent="support"}'
OK, ERROR, REFUSED = (
    f'mastra_agent_runs_ended_total{{agent="support",status="{it}"}}' for it in ("ok", "error", "refused")
)
REFUSALS = 'mastra_refusals_total{kind="agent",name="support",reason="policy"}'
LIMITS = 'mastra_limits_exceeded_total{limit="repeats",action="stop",agent="support"}'
COST = 'mastra_model_cost_usd_total{model="gpt-4o"}'
UNPRICED = 'mastra_model_unpriced_requests_total{model="house"}'
UNMETERED = 'mastra_model_unmetered_requests_total{model="gpt-4o"}'
CREATED, REUSED, CONFLICT, EXPIRED = (
    f'mastra_events_total{{event="idempotency.{it}"}}'
    for it in ("request.created", "request.reused", "request.conflict", "keys.expired")
)
DROPPED = 'agent_otel_dropped_total{reason="traces_queue_full"}'
HEAD_AGE, BACKLOG = "agent_otel_audit_head_age_seconds", 'agent_otel_buffered_bytes{buffer="audit_records"}'


def counter(rate=0, *changes, minutes=MINUTES):
    """Grows by `rate` a minute, and then as each (minute, rate) says. As ours do, it appears with its first count."""
    rates = [next((new for at, new in reversed(changes) if at <= minute), rate) for minute in range(minutes)]
    return [total or None for total in accumulate(rates)]


def once(minute, amount=1, minutes=MINUTES):
    return counter(0, (minute, amount), (minute + 1, 0), minutes=minutes)


def level(value):
    return [value] * MINUTES


def durations(quick, slow):
    """Counters of runs that take under 15 s, and from 15 s to 60 s."""
    both = [(a or 0) + (b or 0) or None for a, b in zip(quick, slow, strict=True)]
    below = [None if total is None else a or 0 for a, total in zip(quick, both, strict=True)]
    bounds = {"15000": below, "60000": both, "+Inf": both}
    return {f'mastra_agent_duration_ms_bucket{{agent="support",le="{le}"}}': it for le, it in bounds.items()}


def first_tokens(quick, slow):
    """The same of streams that begin within 10 s, and from 10 s to 20 s."""
    below, both, _ = durations(quick, slow).values()
    bounds = {"10000": below, "20000": both, "+Inf": both}
    return {f'mastra_model_time_to_first_token_ms_bucket{{model="o3",le="{le}"}}': it for le, it in bounds.items()}


def rejected(reason):
    return f'agent_otel_labels_rejected_total{{reason="{reason}",label="tool"}}'


def audit_writes(outcome):
    return f'agent_otel_audit_writes_total{{outcome="{outcome}"}}'


AGEING = [60 * minute for minute in range(MINUTES)]

# Each case: the series, and the first minute at which each alert fires. No other alert may ever fire.
CASES = {
    "errors at 10%": (process({OK: counter(90), ERROR: counter(10)}), {"AgentErrorsHigh": 5}),
    "errors at 4%": (process({OK: counter(96), ERROR: counter(4)}), {}),
    "refused runs are not errors": (process({OK: counter(5), REFUSED: counter(5), ERROR: level(0)}), {}),
    "the first run ever fails": (process({ERROR: once(10)}), {"AgentErrorsHigh": 15}),
    "a job fails and pushes once": (process({ERROR: [None] * 10 + [1]}), {"AgentErrorsHigh": 15}),
    "errors begin": (process({OK: counter(10), ERROR: counter(0, (10, 10))}), {"AgentErrorsHigh": 15}),
    "one failure among many": (process({OK: counter(10), ERROR: once(10)}), {}),
    "a batch's last run fails": (process({OK: counter(25, (8, 0)), ERROR: once(8)}), {}),
    "a healthy tenant dilutes a small one": (
        process({OK.replace("}", ',tenant="big"}'): counter(99), ERROR.replace("}", ',tenant="small"}'): counter(1)}),
        {},
    ),
    "101 runs in two processes": (
        process({STARTED: level(61), OK: level(1)}) | process({STARTED: level(41)}, "b"),
        {"AgentConcurrencyHigh": 2},
    ),
    "100 runs": (process({STARTED: level(150), OK: level(50)}), {}),
    "a crashed process and its successor": (
        process({STARTED: [60] * 10}) | process({STARTED: [None] * 11 + [60] * 20}, "b"),
        {},
    ),
    "slow runs": (process(durations(counter(8), counter(2))), {"AgentLatencyHigh": 5}),
    "slow from the first run ever": (process(durations(counter(), counter(0, (10, 1)))), {"AgentLatencyHigh": 15}),
    "a p95 of 22 s": (process(durations(counter(94), counter(6))), {}),
    "6% of streams begin late": (process(first_tokens(counter(94), counter(6))), {"AgentFirstTokenSlow": 10}),
    "4% of streams begin late": (process(first_tokens(counter(96), counter(4))), {}),
    "one stream begins late": (process(first_tokens(counter(1), once(10))), {}),
    "the first refusals ever, at once": (process({OK: counter(9), REFUSALS: once(20, 30)}), {"AgentRefusalSpike": 22}),
    "refusals rise tenfold": (process({REFUSALS: counter(1, (30, 10))}), {"AgentRefusalSpike": 32}),
    "refusals double": (process({REFUSALS: counter(1.5, (30, 3))}), {}),
    "a few refusals": (process({REFUSALS: once(20, 9)}), {}),
    "the first limit exceeded": (process({LIMITS: once(10)}), {"AgentLimitExceeded": 10}),
    "the first spend ever is large": (process({COST: once(20, 50)}), {"AgentSpendSpike": 22}),
    "spend rises tenfold": (process({COST: counter(0.1, (30, 1))}), {"AgentSpendSpike": 32}),
    "spend doubles": (process({COST: counter(0.1, (30, 0.2))}), {}),
    "cents rise tenfold": (process({COST: counter(0.01, (30, 0.1))}), {}),
    "a gap in scrapes is no spike": (process({COST: [*counter(0.1)[:20], STALE, *[None] * 9, *counter(0.1)[30:]]}), {}),
    "a gap in pushes is no spike": (process({COST: [*counter(0.1)[:20], *[None] * 10, *counter(0.1)[30:]]}), {}),
    "the first unpriced request": (process({UNPRICED: once(10)}), {"AgentModelUnpriced": 10}),
    "the first unmetered request": (process({UNMETERED: once(10)}), {"AgentModelUnmetered": 10}),
    "conflicts at 0.9%": (process({CREATED: counter(500), REUSED: counter(491), CONFLICT: counter(9)}), {}),
    "conflicts at 2%, from the first ever": (
        process({CREATED: counter(98), CONFLICT: counter(0, (10, 2))}),
        {"AgentIdempotencyConflictsHigh": 22},
    ),
    "conflicts at 4%": (
        process({CREATED: counter(96), CONFLICT: counter(4)}),
        {"AgentIdempotencyConflictsHigh": 10, "AgentIdempotencyConflictsCritical": 10},
    ),
    "a burst of conflicts": (process({CREATED: counter(100), CONFLICT: counter(0, (10, 50), (13, 0))}), {}),
    "expiry at 25%": (process({CREATED: counter(100), EXPIRED: counter(25)}), {"AgentIdempotencyExpiryHigh": 30}),
    "expiry at 18%": (process({CREATED: counter(100), EXPIRED: counter(18)}), {}),
    "expiry in sweeps, from the first ever": (
        process({CREATED: counter(10), EXPIRED: [100 * (minute // 15) or None for minute in range(MINUTES)]}),
        {"AgentIdempotencyExpiryHigh": 46},
    ),
    "the first overflow": (process({rejected("overflow"): once(10)}), {"AgentLabelOverflow": 10}),
    "the series limit": (process({rejected("series_limit"): once(10)}), {"AgentLabelOverflow": 10}),
    "other rejections": (process({rejected(it): counter(5) for it in ("uuid", "blocked_key", "too_long")}), {}),
    "the first drop": (process({OK: counter(1), DROPPED: once(10)}), {"AgentTelemetryDropped": 10}),
    "the first failed audit write": (process({audit_writes("failed"): once(10)}), {"AgentAuditWritesFailing": 10}),
    "a healthy audit": (
        process({OK: counter(5), HEAD_AGE: level(3), BACKLOG: level(100), audit_writes("ok"): counter(5)}),
        {},
    ),
    "runs end and the head ages": (process({OK: counter(5), HEAD_AGE: AGEING}), {"AgentAuditHeadStale": 21}),
    "the first run ever is not audited": (process({OK: once(30), HEAD_AGE: AGEING}), {"AgentAuditHeadStale": 35}),
    "records wait and the head ages": (process({HEAD_AGE: AGEING, BACKLOG: level(100)}), {"AgentAuditHeadStale": 21}),
    "an idle service's head ages": (process({OK: level(7), HEAD_AGE: AGEING, BACKLOG: level(0)}), {}),
    "an idle process beside a busy one": (
        process({OK: level(7), HEAD_AGE: AGEING}) | process({OK: counter(5), HEAD_AGE: level(3)}, "b"),
        {},
    ),
    "an idle worker beside a busy one": (
        process({OK: counter(5), HEAD_AGE + '{worker="1"}': AGEING, HEAD_AGE + '{worker="2"}': level(3)}),
        {},
    ),
}


def fired(*names):
    return {f'{{alertname="{name}"}}': 1 for name in names}


FIRING = 'group by (alertname) (ALERTS{alertstate="firing"})'
EVER_FIRED = 'group by (alertname) (last_over_time(ALERTS{alertstate="firing"}[1d]))'


@pytest.mark.parametrize(("series", "firing"), CASES.values(), ids=CASES)
def test_alerts_fire_when_they_should_and_only_then(tmp_path, series, firing):
    minutes = {MINUTES - 1, *firing.values(), *(minute - 1 for minute in firing.values())}
    samples = [(it, EVER_FIRED, fired(*(name for name, first in firing.items() if first <= it))) for it in minutes]
    check(tmp_path, series, samples)


def test_every_alert_has_a_case():
    (group,) = yaml.safe_load(RULES.read_text())["groups"]
    alerts = {rule["alert"] for rule in group["rules"] if "alert" in rule}
    assert alerts == {name for _, firing in CASES.values() for name in firing}


def test_promtool_finds_no_fault():
    result = subprocess.run([require("promtool"), "check", "rules", "--lint-fatal", RULES], capture_output=True)
    assert result.returncode == 0, result


def test_alerts_resolve(tmp_path):
    series = {OK: counter(9), ERROR: counter(5, (10, 0)), DROPPED: once(0), UNPRICED: once(0), COST: counter(1)}
    names = ("AgentErrorsHigh", "AgentTelemetryDropped", "AgentModelUnpriced", "AgentSpendSpike")
    check(tmp_path, process(series), [(8, FIRING, fired(*names)), (22, FIRING, {})])


def test_a_drop_after_a_restart_alerts_again_at_the_same_count(tmp_path):
    series = {OK: counter(1), DROPPED: [1] * 25 + [STALE] + [None] * 14 + [1] * 10}
    check(tmp_path, process(series), [(39, FIRING, {}), (40, FIRING, fired("AgentTelemetryDropped"))])


def test_the_latency_alert_names_the_agent_and_says_that_it_is_interpolated(tmp_path):
    description = (
        "The p95 is above 30 s. It is interpolated between the bucket bounds of 15 s and 60 s, so the true value may "
        "be as low as 15 s. The exemplars on the overview lead to slow traces."
    )
    expected = {
        "exp_labels": {"job": "shop", "agent": "support", "severity": "warning"},
        "exp_annotations": {"summary": "shop: the p95 of support is about 49 s", "description": description},
    }
    alert = {"eval_time": "10m", "alertname": "AgentLatencyHigh", "exp_alerts": [expected]}
    check(tmp_path, process(durations(counter(8), counter(2))), alerts=[alert])


RUNNING = {
    "a scraped process dies": (process({STARTED: [9] * 5 + [STALE], OK: [2] * 5 + [STALE]}), {4: 7, 5: None}),
    "a scraped process restarts": (process({STARTED: [9] * 5 + [1], OK: [2] * 5 + [STALE]}), {4: 7, 5: 1}),
    "a pushing process dies": (process({STARTED: [9] * 5, OK: [2] * 5}), {6: 7, 7: None}),
    "a pushing process is replaced": (
        process({STARTED: [9] * 5, OK: [2] * 5}) | process({STARTED: [None] * 6 + [3, 4], OK: [None] * 7 + [3]}, "b"),
        {4: 7, 7: 1},
    ),
    "a pushing process restarts under its old id": (
        process({STARTED: [90] * 5 + [2] * 7, OK: [80] * 5, ERROR: [0] * 12}),
        {4: 10, 5: 0, 11: 2},
    ),
    "at rest": (process({STARTED: level(9), OK: level(6), ERROR: level(2), REFUSED: level(1)}), {5: 0}),
}


@pytest.mark.parametrize(("series", "expected"), RUNNING.values(), ids=RUNNING)
def test_running_now_recovers(tmp_path, series, expected):
    query = "sum(job:mastra_agent_running:sum)"
    check(tmp_path, series, [(minute, query, {} if it is None else {"{}": it}) for minute, it in expected.items()])


@pytest.mark.parametrize("kind", catalog.FAMILIES)
def test_each_kind_has_what_runs_and_an_error_ratio(tmp_path, kind):
    family = catalog.FAMILIES[kind]
    started, ended = (f'mastra_{it.name}_total{{{kind}="x"' for it in (family.started, family.ended))
    series = {started + "}": [7], ended + ',status="ok"}': [3], ended + ',status="error"}': [1]}
    labels = f'{{job="shop",{kind}="x"}}'
    running, ratio = f"job:mastra_{kind}_running:sum", f"job:mastra_{kind}_errors:ratio_rate5m"
    check(tmp_path, process(series), [(0, running, {running + labels: 3}), (0, ratio, {ratio + labels: 0.25})])


def test_a_rate_counts_across_a_reset(tmp_path):
    query = "round(sum(job:mastra_refusals:rate5m) * 300)"
    check(tmp_path, process({REFUSALS: [None] * 5 + [0, 4, 1, 4, 4]}), [(9, f"{query} >= bool 8", {"{}": 1})])


def test_tokens_are_priced_by_direction_and_type(tmp_path):
    def tokens(side, token_type, model="gpt-4o-mini"):
        return f'mastra_model_{side}_tokens_total{{model="{model}",type="{token_type}"}}'

    millions = {
        tokens("input", "text"): 2,
        tokens("input", "cache_read"): 4,
        tokens("output", "text"): 1,
        tokens("output", "reasoning"): 3,
        tokens("input", "text", "house"): 9,
    }
    cents = "round(sum by (model) (job:mastra_model_token_cost_usd:rate5m) * 300 * 100)"
    series = process({name: [count * 10**6] for name, count in millions.items()})
    check(tmp_path, series, [(0, cents, {'{model="gpt-4o-mini"}': 2 * 15 + 4 * 7.5 + (1 + 3) * 60})])
