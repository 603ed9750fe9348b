"""What each dashboard shows."""

from collections.abc import Iterator

import names as series
from grafana import Json, Panel, Sections, dashboard
from names import Names, rate_of
from panels import (
    HOUR,
    VARIABLES,
    average,
    chosen,
    count,
    flow,
    legend,
    level,
    negative_share,
    percentage,
    percentiles,
    ranking,
    ratio,
)
from promql import Series, alive, total

from agent_otel._metrics import catalog
from agent_otel._model.operation import Kind

_ERROR = 'status="error"'
_TIMEOUT = 'error_type=~".*Timeout.*"'
_CACHED = 'type="cache_read"'
_USD = "currencyUSD"


def _operations(names: Names, kind: Kind) -> list[list[Panel]]:
    family = catalog.FAMILIES[kind]
    title = kind.capitalize()
    ended = names.rate(family.ended)
    errors = names.rate(family.errors)
    error_limits: tuple[float, ...] = ()
    if kind == "agent":
        error_limits = (0.05,)
    return [
        [
            flow(f"{title} starts", names.rate(family.started), kind),
            flow(f"{title} ends by status", ended, "status"),
            level(f"{title}s running", names.running(kind), kind),
        ],
        [
            ratio(f"{title} error ratio", ended.where(_ERROR), ended, kind, limits=error_limits),
            flow(f"{title} errors by type", errors, kind, "error_type"),
            percentiles(f"{title} duration", names.raw(family.duration), kind, ranks=(50, 95)),
        ],
    ]


def _overview(names: Names) -> Sections:
    agent = catalog.FAMILIES["agent"]
    ended = names.raw(agent.ended)
    firing = Series("ALERTS").where('alertstate="firing"', 'alertname=~"Agent.+"')
    timeouts: dict[str, str] = {
        kind: f"{total(chosen(names.rate(family.errors).where(_TIMEOUT)))} * 60"
        for kind, family in catalog.FAMILIES.items()
    }
    return {
        "At a glance": [
            [
                count("Agent runs", ended),
                Panel("stat", "Running now", {"running": f"{total(chosen(names.running('agent')))} or vector(0)"}),
                percentage("Failed", ended.where(_ERROR), ended, 0.05),
                count("Timed out", names.raw(agent.errors).where(_TIMEOUT), is_bad=True),
                count("Refusals", names.raw(catalog.REFUSALS)),
                count("Spend", names.raw(catalog.COST), _USD),
            ],
            [
                percentiles("Duration of all agent runs", names.raw(agent.duration), ranks=(50, 95, 99)),
                Panel("timeseries", "Timeouts, a minute", timeouts, description="Errors whose type holds Timeout."),
                level("Alerts firing", firing, "alertname"),
            ],
        ],
        "Agents": _operations(names, "agent"),
        "Workflows": _operations(names, "workflow"),
        "Root runs": [
            [
                percentiles(title, names.raw(metric), "kind", "name", ranks=(50, 95), unit=unit)
                for title, metric, unit in (
                    ("Cost of a run", catalog.RUN_COST, _USD),
                    ("Model calls in a run", catalog.RUN_MODEL_CALLS, "short"),
                    ("Tool calls in a run", catalog.RUN_TOOL_CALLS, "short"),
                )
            ],
            [
                flow("Limits exceeded", names.rate(catalog.LIMITS_EXCEEDED), "limit", "action"),
                ranking("Who exceeded a limit", names.raw(catalog.LIMITS_EXCEEDED), "workflow", "agent", "limit"),
            ],
        ],
    }


def _models(names: Names) -> Sections:
    cost = names.raw(catalog.COST)
    spend = names.rate(catalog.COST)
    read = names.raw(catalog.INPUT_TOKENS)
    written = names.raw(catalog.OUTPUT_TOKENS)
    reading = rate_of(read)
    writing = rate_of(written)
    retries = names.rate(catalog.RETRIES)
    return {
        "Cost": [
            [
                count("Spend", cost, _USD),
                count("Requests", names.raw(catalog.FAMILIES["model"].ended)),
                count("Unpriced requests", names.raw(catalog.UNPRICED), is_bad=True),
                count("Unmetered requests", names.raw(catalog.UNMETERED), is_bad=True),
            ],
            [
                count("Input tokens", read),
                count("Output tokens", written),
                percentage("Input read from cache", read.where(_CACHED), read),
            ],
            [ranking(f"Spend by {label}", cost, label, unit=_USD) for label in ("tenant", "model", "agent")],
            [
                flow("Spend by tenant", spend, "tenant", per=HOUR, unit=_USD),
                flow("Spend by model", spend, "model", per=HOUR, unit=_USD),
                flow("Tokens at the rules' prices", names.token_cost, "model", per=HOUR, unit=_USD),
            ],
            [
                ranking("Unpriced requests by model", names.raw(catalog.UNPRICED), "model"),
                ranking("Unmetered requests by model", names.raw(catalog.UNMETERED), "model"),
            ],
        ],
        "Tokens": [
            [
                flow(f"{side} tokens by type", rate, "type"),
                flow(f"{side} tokens by model", rate, "model"),
                flow(f"{side} tokens by tenant", rate, "tenant"),
                percentiles(f"{side} tokens in a request", names.raw(sizes), "model", unit="short"),
            ]
            for side, rate, sizes in (("Input", reading, catalog.TOKENS_IN), ("Output", writing, catalog.TOKENS_OUT))
        ],
        "Requests": [
            *_operations(names, "model"),
            [
                percentiles("Time to first token", names.raw(catalog.FIRST_TOKEN), "model", ranks=(50, 95)),
                flow("Retries", retries, "model"),
                ratio("Retries to requests", retries, names.rate(catalog.FAMILIES["model"].ended), "model"),
            ],
        ],
    }


def _tools(names: Names) -> Sections:
    return {
        "Tools": _operations(names, "tool"),
        "Refusals": [
            [
                flow("Refusals by reason", names.rate(catalog.REFUSALS), "reason"),
                ranking("Who refused, and why", names.raw(catalog.REFUSALS), "kind", "name", "reason"),
            ]
        ],
        "Steps": _operations(names, "step"),
        "Processors": _operations(names, "processor"),
    }


def _quality(names: Names) -> Sections:
    scores = names.raw(catalog.SCORE_VALUE)
    events = names.raw(catalog.EVENTS)
    event_rate = names.rate(catalog.EVENTS)
    requests = events.where(series.IDEMPOTENT_REQUESTS)
    request_rate = event_rate.where(series.IDEMPOTENT_REQUESTS)
    expiring = event_rate.where(series.EXPIRED)
    return {
        "Scores and feedback": [
            [
                average("Mean score", scores, "scorer", "agent"),
                percentiles("Low and median scores", scores, "scorer", ranks=(10, 50), unit="none"),
                flow("Scores", names.rate(catalog.SCORES), "scorer"),
            ],
            [
                average("Mean feedback", names.raw(catalog.FEEDBACK_VALUE), "feedback_type", "source"),
                negative_share("Thumbs down", names.raw(catalog.FEEDBACK_VALUE), "feedback_type", "source"),
                flow("Feedback", names.rate(catalog.FEEDBACK), "feedback_type", "source"),
            ],
        ],
        "Events": [[flow("Events", event_rate, "event"), ranking("Most frequent events", events, "event")]],
        "Idempotency": [
            [
                count("Created", events.where(series.CREATED)),
                count("Reused", events.where(series.REUSED)),
                count("Conflicts", events.where(series.CONFLICT)),
                count("Expired", events.where(series.EXPIRED)),
                percentage("Conflict rate", events.where(series.CONFLICT), requests, 0.01, 0.03),
                percentage("Expiry ratio", events.where(series.EXPIRED), events.where(series.CREATED), 0.2),
            ],
            [
                flow("Idempotent requests", request_rate, "event"),
                ratio("Conflicts to requests", event_rate.where(series.CONFLICT), request_rate, limits=(0.01, 0.03)),
                ratio("Expired to created", expiring, event_rate.where(series.CREATED), limits=(0.2,)),
            ],
        ],
    }


def _health(_names: Names) -> Sections:
    down = f"sum by (job, destination) (1 - ({alive(chosen(series.DESTINATION_UP))}))"
    age = f"min by (job, instance) ({alive(chosen(series.AUDIT_HEAD_AGE))})"
    return {
        "Telemetry": [
            [
                count("Dropped items", series.DROPPED, is_bad=True),
                count("Rejected labels", series.LABELS_REJECTED, is_bad=True),
                count("Internal errors", series.INTERNAL_ERRORS, is_bad=True),
            ],
            [
                flow("Drops by reason", rate_of(series.DROPPED), "reason"),
                flow("Rejected labels", rate_of(series.LABELS_REJECTED), "label", "reason"),
                flow("Export attempts", rate_of(series.EXPORTS), "destination", "outcome"),
            ],
            [
                Panel("timeseries", "Processes that cannot deliver", {legend("job", "destination"): down}),
                level("Items that wait", series.BUFFERED_ITEMS, "buffer"),
                level("Bytes that wait", series.BUFFERED_BYTES, "buffer", unit="bytes"),
            ],
        ],
        "Audit": [
            [
                flow("Audit writes", rate_of(series.AUDIT_WRITES), "outcome"),
                Panel("timeseries", "Age of the audit head", {legend("job", "instance"): age}, "s", "Grows when idle."),
                level("Audit records that wait", series.AUDIT_BACKLOG, "job", unit="bytes"),
            ]
        ],
    }


def dashboards(names: Names) -> Iterator[tuple[str, Json]]:
    everywhere = dict.fromkeys(VARIABLES, f'{{__name__=~"{names.prefix}_.+_total"}}')
    for name, title, sections, variables in (
        ("overview", "overview", _overview, everywhere),
        ("models", "models, tokens and cost", _models, everywhere),
        ("tools", "tools, steps and refusals", _tools, everywhere),
        ("quality", "scores, feedback and events", _quality, everywhere),
        ("health", "telemetry and audit", _health, {"job": everywhere["job"]}),
    ):
        yield name, dashboard(name, title, sections(names), variables)
