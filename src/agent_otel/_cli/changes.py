"""Commands that change the store."""

from typing import Annotated

import typer

from agent_otel._cli.options import StoreOption, YesOption, opened
from agent_otel._cli.output import Format, FormatOption, confirm, report
from agent_otel._readers import store_access

SessionArgument = Annotated[str, typer.Argument(help="A session's id, or the start of it.")]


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
