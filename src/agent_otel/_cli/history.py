"""Commands that explain what happened, or change a session's history: `explain`, `fork`, `rewind` and `prune`."""

from typing import Annotated

import typer

from agent_otel._cli import cells
from agent_otel._cli.layout import Fit
from agent_otel._cli.options import StoreOption, YesOption, opened
from agent_otel._cli.output import Format, FormatOption, confirm, report, write, write_json, write_table
from agent_otel._model.values import cut
from agent_otel._readers import store_access
from agent_otel.store import EventRecord

SessionArgument = Annotated[str, typer.Argument(help="A session's id, or the start of it.")]


def explain(
    event: Annotated[
        str, typer.Argument(metavar="ID", help="An event's, operation's or trace's id, or the start of it.")
    ],
    store: StoreOption = None,
    format: FormatOption = Format.terminal,
) -> None:
    """Show why an event happened. That is its chain of causes, and the decisions on it.

    A trace id stands for its run's last error; or else for a limit or a refusal; or else for its root.
    """
    with opened(store) as source:
        explanation = source.explain(event)
    if format is Format.json:
        write_json(explanation)
        return

    has_error = any(cause.type == "error" for cause in explanation.chain)

    def row(cause: EventRecord) -> tuple[object, ...]:
        detail = cut(cells.summary_of(cause, with_error=cause.type == "error" or not has_error), 200)
        if cause.is_passed_up:
            detail = f"passed up: {detail}".removesuffix(": ")
        return cause.id, cells.moment(cause.timestamp, format), cause.type, cause.agent, cause.name, detail

    head = ("id", "time", "type", "agent", "name", "detail")
    fit = Fit(spare=("time",), names=("agent", "name"), prose="detail")
    write_table(head, map(row, explanation.chain), format, fit)
    if others := [decision for decision in explanation.decisions if decision not in explanation.chain]:
        for line in ("", "Other decisions along the way:", ""):
            write(line)
        write_table(head, map(row, others), format, fit)


def fork(
    session: SessionArgument,
    at: Annotated[str | None, typer.Option(help="A time, or an event's id. By default now.")] = None,
    new_id: Annotated[str | None, typer.Option(help="The id of the fork.")] = None,
    store: StoreOption = None,
    format: FormatOption = Format.terminal,
) -> None:
    """Branch off a new session. It shares the other's history up to a moment."""
    with opened(store, writes=True) as source:
        made = source.fork_session(session, at, new_id=new_id)
    report(made, f"Forked {made.forked_from} as {made.id}", format)


def rewind(
    session: SessionArgument,
    to: Annotated[str, typer.Option(help="A time, or an event's id. `now` undoes a rewind.")],
    store: StoreOption = None,
    format: FormatOption = Format.terminal,
) -> None:
    """Hide what a session did after a moment. Nothing is deleted."""
    with opened(store, writes=True) as source:
        rewound = source.rewind_session(session, to)
    report(rewound, f"Rewound {rewound.id} to {to}", format)


def prune(
    older_than: Annotated[str, typer.Option(help="A time such as 30d or 2026-03-08.")],
    yes: YesOption = False,
    store: StoreOption = None,
    format: FormatOption = Format.terminal,
) -> None:
    """Delete the sessions that have been idle since before a moment."""
    with opened(store, writes=True) as source:
        if not yes and (count := store_access.prune(source, older_than, dry_run=True)):
            confirm(f"Delete {count:,} sessions?")
        count = store_access.prune(source, older_than)
    report({"deleted_sessions": count}, f"Deleted {count:,} sessions", format)
