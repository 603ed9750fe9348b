"""Writes numbers and times for people, and orders records as a tree, for the CLI and the dashboard."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import fields
from datetime import datetime
from typing import Protocol

from agent_otel._analysis.trees import depth_first as depth_first
from agent_otel._model.values import Json, as_text
from agent_otel._store.records import EventRecord, Spend


def duration(milliseconds: float | None) -> str:
    if milliseconds is None:
        return ""
    if milliseconds < 9.95:
        return f"{milliseconds:.1f} ms"
    if milliseconds < 999.5:
        return f"{milliseconds:.0f} ms"
    seconds = milliseconds / 1000
    if seconds < 120:
        return f"{seconds:.1f} s"
    if seconds < 7200:
        return f"{seconds / 60:.0f} min"
    return f"{seconds / 3600:.1f} h"


class Spent(Protocol):
    """A record with tokens and cost, and the counts of the requests that they leave out."""

    @property
    def input_tokens(self) -> int: ...
    @property
    def output_tokens(self) -> int: ...
    @property
    def cost_usd(self) -> float | None: ...
    @property
    def unpriced_requests(self) -> int: ...
    @property
    def unmetered_requests(self) -> int: ...


def summed(parts: Sequence[Spend]) -> Spend:
    """The total of several records."""
    return Spend(**{field.name: sum(getattr(part, field.name) or 0 for part in parts) for field in fields(Spend)})


def dollars(spent: Spent) -> str:
    """The cost, with more digits the smaller it is. A `+` says that it leaves out requests whose cost is unknown."""
    cost = spent.cost_usd or 0
    if not cost and spent.unpriced_requests:
        return "unpriced"
    if not cost and spent.unmetered_requests:
        return "unmetered"
    if cost >= 1 or cost == 0:
        amount = f"${cost:,.2f}"
    elif cost >= 0.01:
        amount = f"${cost:.4f}"
    else:
        amount = f"${cost:.6f}"
    if spent.unpriced_requests or spent.unmetered_requests:
        return f"{amount}+"
    return amount


def tokens(spent: Spent, count: int | None = None) -> str:
    """One of a record's counts, by default all its tokens. A `+` says that it leaves out unmetered requests."""
    total = spent.input_tokens + spent.output_tokens
    if count is None:
        count = total
    if not spent.unmetered_requests:
        return f"{count:,}"
    if not total:
        return "unknown"
    return f"{count:,}+"


def token_columns(spent: Spend) -> list[str]:
    """The input, its cached part, the output and its reasoning part."""
    counts = (spent.input_tokens, spent.cache_read_tokens, spent.output_tokens, spent.reasoning_tokens)
    return [tokens(spent, count) for count in counts]


def has_spent(spent: Spent) -> bool:
    return bool(spent.input_tokens or spent.output_tokens or spent.cost_usd or spent.unmetered_requests)


def left_out(spent: Spent) -> Iterator[str]:
    """A note on each kind of request that a total leaves out, with the remedy."""
    if spent.unpriced_requests:
        yield f"Requests with no known price: {spent.unpriced_requests:,}. OTEL_AGENT_PRICES can add one."
    if spent.unmetered_requests:
        yield (
            f"Requests that reported no usage: {spent.unmetered_requests:,}. "
            'An OpenAI stream needs stream_options={"include_usage": True}.'
        )


def after_name(event: EventRecord) -> str:
    """What follows an event's name in a tree: a decision's choice, or a limit's figures."""
    fields = event.fields
    if event.type == "decision" and "chosen" in fields:
        return f" → {as_text(fields['chosen'])}"
    if event.type == "limit":
        return f"={fields['allowed']:.10g}, {fields['used']:.6g} used ({fields['action']})"
    return ""


def score_value(fields: Mapping[str, Json]) -> str:
    """What a score or a piece of feedback says, from its event's fields: `2 (1 to 5), poor`."""
    parts = []
    match fields:
        case {"value": int() | float() as value, "range": [int() | float() as low, int() | float() as high]}:
            parts.append(figure(value))
            if (low, high) != (0, 1):
                parts[0] += f" ({figure(low)} to {figure(high)})"
        case {"value": float() as value}:
            parts.append(figure(value))
        case {"value": said}:
            parts.append(as_text(said))
    if "label" in fields:
        parts.append(as_text(fields["label"]))
    return ", ".join(parts)


def figure(value: float) -> str:
    """A score, to three digits or as a whole number."""
    if abs(value) >= 100:
        return f"{value:,.0f}"
    return f"{value:.3g}"


def counted(count: int, noun: str) -> str:
    if count == 1:
        return f"1 {noun}"
    return f"{count:,} {noun}s"


def percentage(share: float | None) -> str:
    if share is None:
        return ""
    return f"{share:.1%}"


def clock(moment: datetime | None) -> str:
    """A date and time in the local zone."""
    if moment is None:
        return ""
    return f"{moment.astimezone():%Y-%m-%d %H:%M:%S}"
