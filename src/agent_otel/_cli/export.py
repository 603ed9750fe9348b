"""`agent-otel export`: writes the store's events as JSON Lines, Turtle or Markdown."""

import contextlib
import enum
import io
import json
import os
import sys
from collections.abc import Iterable
from typing import Annotated

import typer

from agent_otel._cli.options import Filters, StoreOption, opened, with_filters
from agent_otel._cli.output import fail, table_line
from agent_otel._config import extras
from agent_otel._model.values import to_plain
from agent_otel._readers import store_access


class ExportFormat(enum.StrEnum):
    """The values of this command's `--format`."""

    jsonl = "jsonl"
    turtle = "turtle"
    markdown = "markdown"
    json = "json"  # this and the next are JSON Lines too
    terminal = "terminal"


@with_filters
def export(
    filters: Filters,
    output: Annotated[str | None, typer.Option("--output", "-o", help="A file. By default, standard output.")] = None,
    store: StoreOption = None,
    format: Annotated[
        ExportFormat, typer.Option(help="`json` and `terminal` also mean JSON Lines.")
    ] = ExportFormat.jsonl,
) -> None:
    """Write every event, with the runs and steps that caused them."""
    with opened(store) as source:
        source.events(limit=0, **filters)  # a bad filter fails here, before the file is touched
        events = store_access.every_event(source, filters)  # type: ignore[arg-type]
        lines: Iterable[str] = (json.dumps(to_plain(event)) for event in events)
        if format is ExportFormat.turtle:
            if not extras.is_installed("rdf"):
                fail(extras.advice("Turtle", "rdf"))
            from agent_otel._cli.turtle import turtle

            lines = turtle(events)
        elif format is ExportFormat.markdown:
            head = ("id", "timestamp", "type", "agent", "name", "status", "cause_id")
            rows = ([getattr(event, name) for name in head] for event in events)
            lines = (table_line(row) for part in ([head, ["---"] * len(head)], rows) for row in part)
        _write(lines, output, store_access.location_of(source))


def _write(lines: Iterable[str], path: str | None, store_path: str) -> None:
    with contextlib.suppress(OSError):
        if path and os.path.samefile(path, store_path):
            fail(f"{path} is the store itself")
    try:
        with open(path or _stdout_descriptor(), "w", encoding="utf-8", closefd=bool(path), opener=_private) as file:
            file.writelines(f"{line}\n" for line in lines)
    except BrokenPipeError:
        raise
    except OSError as error:
        cause = error.strerror or str(error) or type(error).__name__
        fail(f"cannot write {path or 'to standard output'}: {cause}")


def _stdout_descriptor() -> int:
    """The descriptor is opened anew, so that an export is UTF-8 whatever the terminal's encoding."""
    if sys.stdout is not None:
        with contextlib.suppress(io.UnsupportedOperation):
            return sys.stdout.fileno()
    raise OSError("it has no file descriptor; use --output")


def _private(path: str, flags: int) -> int:
    """Open a file so that, if it is new, only its owner can read it."""
    return os.open(path, flags, 0o600)
