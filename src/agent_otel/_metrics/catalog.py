"""Every metric that we derive. Names are as Prometheus shows them, less the prefix."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

from agent_otel._model.events import Range
from agent_otel._model.operation import Kind

DURATION_BUCKETS = (10, 50, 100, 500, 1000, 5000, 15000, 60000, 300000, 900000, 3600000)
TOKEN_BUCKETS = tuple(128 * 4**power for power in range(11))
BYTE_BUCKETS = tuple(256 * 4**power for power in range(11))
_FIRST_TOKEN_BUCKETS = (50, 100, 250, 500, 750, 1000, 1500, 2500, 5000, 10000, 20000, 60000)
_COST_BUCKETS = (0.0001, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 25, 100)
_CALL_BUCKETS = (0, 1, 2, 3, 5, 8, 12, 20, 30, 50, 100, 250, 1000)
_BUCKETS_BY_SUFFIX = {"ms": DURATION_BUCKETS, "tokens": TOKEN_BUCKETS, "bytes": BYTE_BUCKETS}


@dataclass(frozen=True, eq=False)  # so that it is quick to hash
class Metric:
    """One metric of the catalog."""

    name: str
    type: Literal["counter", "histogram"]
    labels: tuple[str, ...]  # besides `env` and `tenant`
    help: str
    buckets: tuple[float, ...] | None = None


class Family(NamedTuple):
    """The metrics of one kind of operation. The first label is its name."""

    labels: tuple[str, ...]
    started: Metric
    ended: Metric
    duration: Metric
    errors: Metric


def _family(kind: Kind, noun: str, *ancestors: str) -> Family:
    labels = (kind, *ancestors)
    what = f"{kind.capitalize()} {noun}"
    duration_labels = (*labels, "status") if kind == "workflow" else labels
    return Family(
        labels,
        Metric(f"{kind}_{noun}_started", "counter", labels, f"{what} that have started"),
        Metric(f"{kind}_{noun}_ended", "counter", (*labels, "status"), f"{what} that have ended"),
        Metric(f"{kind}_duration_ms", "histogram", duration_labels, f"{what}, by milliseconds taken", DURATION_BUCKETS),
        Metric(f"{kind}_errors_total", "counter", (*labels, "error_type"), f"{what} that failed"),
    )


FAMILIES: dict[Kind, Family] = {
    "workflow": _family("workflow", "runs"),
    "step": _family("step", "runs", "workflow"),
    "agent": _family("agent", "runs"),
    "tool": _family("tool", "calls", "agent"),
    "model": _family("model", "requests", "agent"),
    "processor": _family("processor", "calls"),
}
INPUT_TOKENS = Metric("model_input_tokens", "counter", ("model", "agent", "type"), "Input tokens")
OUTPUT_TOKENS = Metric("model_output_tokens", "counter", ("model", "agent", "type"), "Output tokens")
TOKENS_IN = Metric("tokens_in", "histogram", ("model",), "Model requests, by input tokens", TOKEN_BUCKETS)
TOKENS_OUT = Metric("tokens_out", "histogram", ("model",), "Model requests, by output tokens", TOKEN_BUCKETS)
COST = Metric("model_cost_usd", "counter", ("model", "agent"), "Dollars spent")
UNPRICED = Metric("model_unpriced_requests", "counter", ("model", "agent"), "Requests with usage and no known price")
UNMETERED = Metric("model_unmetered_requests", "counter", ("model", "agent"), "Successful requests with no usage")
RETRIES = Metric("model_retries", "counter", ("model", "agent"), "Times that a client sent a request again")
FIRST_TOKEN = Metric(
    "model_time_to_first_token_ms",
    "histogram",
    ("model",),
    "Streams, by milliseconds to the first token",
    _FIRST_TOKEN_BUCKETS,
)
RUN_COST = Metric("run_cost_usd", "histogram", ("kind", "name"), "Root runs, by dollars spent", _COST_BUCKETS)
RUN_MODEL_CALLS = Metric("run_model_calls", "histogram", RUN_COST.labels, "Root runs, by model calls", _CALL_BUCKETS)
RUN_TOOL_CALLS = Metric("run_tool_calls", "histogram", RUN_COST.labels, "Root runs, by tool calls", _CALL_BUCKETS)
SCORES = Metric("scores_total", "counter", ("scorer", "agent", "workflow"), "Scores given")
SCORE_VALUE = Metric("score_value", "histogram", SCORES.labels, "Scores, by value")
FEEDBACK = Metric("feedback_total", "counter", ("feedback_type", "source", "agent", "workflow"), "Feedback received")
FEEDBACK_VALUE = Metric("feedback_value", "histogram", FEEDBACK.labels, "Numeric feedback, by value")
REFUSALS = Metric("refusals_total", "counter", ("kind", "name", "reason"), "Refusals")
EVENTS = Metric("events_total", "counter", ("event", "agent", "workflow"), "Events")
LIMITS_EXCEEDED = Metric("limits_exceeded", "counter", ("limit", "action", "agent", "workflow"), "Limits exceeded")

METRICS = (
    *(
        metric
        for family in FAMILIES.values()
        for metric in (family.started, family.ended, family.duration, family.errors)
    ),
    *(INPUT_TOKENS, OUTPUT_TOKENS, TOKENS_IN, TOKENS_OUT, COST, UNPRICED, UNMETERED),
    *(RETRIES, FIRST_TOKEN, RUN_COST, RUN_MODEL_CALLS, RUN_TOOL_CALLS),
    *(SCORES, SCORE_VALUE, FEEDBACK, FEEDBACK_VALUE, REFUSALS, EVENTS, LIMITS_EXCEEDED),
)


def otlp_name(name: str) -> str:
    return name.replace("_", ".")


def buckets_for_name(name: str) -> tuple[float, ...] | None:
    return _BUCKETS_BY_SUFFIX.get(name.rpartition("_")[2])


def buckets_for_range(bounds: Range) -> tuple[float, ...]:
    """Each integer of a short scale such as (1, 5) or (-1, 1); otherwise ten equal steps."""
    low, high = bounds
    is_whole = low == int(low) and high == int(high)
    if is_whole and 2 <= high - low <= 10:
        return tuple(range(int(low), int(high) + 1))
    digits = 12 - math.floor(math.log10(high - low))
    steps = sorted({round(low + (high - low) / 10 * step, digits) for step in range(1, 11)})
    if all(step == int(step) for step in steps):
        return tuple(map(int, steps))
    return tuple(steps)
