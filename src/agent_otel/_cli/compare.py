"""`agent-otel compare`: groups of runs side by side, and what changed from one to the next."""

from collections.abc import Iterator, Sequence
from typing import Annotated

import typer

from agent_otel._analysis import changes
from agent_otel._analysis.changes import NO_KEY, Change, Difference, Unit
from agent_otel._cli.layout import Fit
from agent_otel._cli.options import GROUP_KEYS, Filters, StoreOption, opened, with_filters
from agent_otel._cli.output import Format, FormatOption, write, write_json, write_note, write_table
from agent_otel._readers.formatting import counted, dollars, duration, figure, percentage
from agent_otel._readers.store_access import Spend
from agent_otel.store import ComparisonGroup


@with_filters
def compare(
    filters: Filters,
    by: Annotated[str, typer.Option(metavar="KEY", help=f"{GROUP_KEYS}.")],
    baseline: Annotated[
        str | None, typer.Option(metavar="VALUE", help="Read each side against this one, not the one before it.")
    ] = None,
    store: StoreOption = None,
    format: FormatOption = Format.terminal,
    limit: Annotated[int, typer.Option("--limit", "-n", min=1, metavar="N", help="The most sides: the latest.")] = 20,
) -> None:
    """See whether things got worse. It sets runs side by side, as by release or by label:prompt, the oldest first."""
    with opened(store) as source:
        every_side = source.compare(by, **filters)
        earlier = every_side[:-limit]
        sides = [side for side in earlier if (side.key or NO_KEY) == baseline] + every_side[-limit:]
        read = changes.changes(sides, baseline)
    if format is Format.json:
        write_json({"groups": sides, "changes": read})
    elif not sides:
        write("Nothing found.")
    else:
        _write_sides(by, sides, format)
        _write_changes(read, format)
        for note in _notes(by, sides):
            write_note(note, format)
    if len(sides) < len(every_side):
        write_note(f"These are {len(sides):,} of {len(every_side):,} sides. --limit shows more.", format)


def _write_sides(by: str, sides: Sequence[ComparisonGroup], format: Format) -> None:
    rows = [
        (
            side.key or NO_KEY,
            f"{side.runs:,}",
            f"{_amount(side.error_rate, 'share')} ({side.failed_runs:,})",
            *(_amount(value, "ms") for value in (side.p50_ms, side.p95_ms)),
            *(_amount(value, "usd") for value in (side.p50_cost_usd, side.p95_cost_usd)),
        )
        for side in sides
    ]
    head = (by, "runs", "failed", "p50 time", "p95 time", "p50 cost", "p95 cost")
    write_table(head, rows, format, Fit(names=(by,)))
    scores = [
        (name, side.key or NO_KEY, figure(side.scores[name].mean), f"{side.scores[name].count:,}")
        for name in sorted({name for side in sides for name in side.scores})
        for side in sides
        if name in side.scores
    ]
    if scores:
        write()
        write_table(("score", by, "mean", "count"), scores, format, Fit(names=("score", by)))


def _write_changes(read: Sequence[Change], format: Format) -> None:
    """A sentence for each, and the figures of the last."""
    if not read:
        return
    for change in read:
        write_note(f"{change.key or NO_KEY} against {change.baseline or NO_KEY}: {change.summary}.", format)
    write()
    rows = (
        (it.figure, _amount(it.before, it.unit), _amount(it.after, it.unit), _step(it), it.reading)
        for it in read[-1].differences
    )
    write_table(("figure", "before", "after", "change", "reading"), rows, format, Fit(names=("figure",)))
    write_note(changes.METHOD, format)


def _amount(value: float | None, unit: Unit) -> str:
    if value is None:
        return "unknown"
    match unit:
        case "share":
            return percentage(value)
        case "ms":
            return duration(value)
        case "usd":
            return dollars(Spend(cost_usd=value))
    return figure(value)


def _step(difference: Difference) -> str:
    before = difference.before
    after = difference.after
    if before is None or after is None:
        return ""
    if difference.unit == "share":
        return f"{(after - before) * 100:+.1f} pt"
    if difference.unit == "score":
        return f"{after - before:+.3g}"
    if not before:
        return ""
    return f"{after / before - 1:+,.0%}"


def _notes(by: str, sides: Sequence[ComparisonGroup]) -> Iterator[str]:
    if len(sides) == 1:
        note = "There is only one side, so nothing to compare it with."
        if sides[0].key is None and by.lower() == "release":
            note += " Name each release with OTEL_RESOURCE_ATTRIBUTES=service.version=1.2.0."
        yield note
    uncosted = [
        f"{side.ended_runs - side.costed_runs:,} of {counted(side.ended_runs, 'run')} in {side.key or NO_KEY}"
        for side in sides
        if side.costed_runs < side.ended_runs
    ]
    if uncosted:
        yield f"Cost is unknown for {', '.join(uncosted)}, and its figures leave them out. `agent-otel cost` says why."
    if unfinished := sum(side.runs - side.ended_runs for side in sides):
        yield f"Not ended, and so left out of the error rate, time and cost: {counted(unfinished, 'run')}."
