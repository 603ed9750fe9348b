"""`agent-otel export`: writes the store's events as JSON Lines, Turtle or Markdown, or whole runs as JSON Lines."""

import contextlib
import enum
import io
import itertools
import json
import os
import sys
from collections.abc import Iterable, Iterator
from typing import Annotated

import typer

from agent_otel._analysis import capture_advice
from agent_otel._cli.options import (
    Filters,
    ReverseOption,
    ScorerOption,
    SortOption,
    StoreOption,
    opened,
    sort_of,
    with_filters,
)
from agent_otel._cli.output import fail, table_line, warn
from agent_otel._config import extras
from agent_otel._model.values import to_plain
from agent_otel._readers import store_access
from agent_otel.store import RunDetail, TelemetryStore

_OPERATION_FIELDS = (
    *("id", "parent_id", "kind", "name", "service", "serves_parent", "started_at", "duration_ms", "status"),
    *("error_type", "error_message", "arguments", "result", "usage", "cost_usd"),
)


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
    trace_ids: Annotated[
        list[str] | None,
        typer.Argument(metavar="TRACE_ID", help="Only these runs, in this order. Implies --runs."),
    ] = None,
    runs: Annotated[
        bool, typer.Option("--runs", help="One run a line, with its input, messages, output and scores.")
    ] = False,
    sort: SortOption = None,
    reverse: ReverseOption = False,
    scorer: ScorerOption = None,
    limit: Annotated[int | None, typer.Option("--limit", "-n", min=0, metavar="N", help="The most runs.")] = None,
    output: Annotated[
        str | None, typer.Option("--output", "-o", metavar="FILE", help="By default, standard output.")
    ] = None,
    store: StoreOption = None,
    format: Annotated[
        ExportFormat,
        typer.Option(metavar="FORMAT", help="jsonl, json or terminal: JSON Lines. For events also turtle or markdown."),
    ] = ExportFormat.jsonl,
) -> None:
    """Write every event, or whole runs. Events come with the runs and steps that caused them."""
    is_sorted = sort is not None or reverse or scorer is not None
    if not runs and not trace_ids:
        if is_sorted or limit is not None:
            fail("--sort, --reverse, --scorer and --limit need --runs")
        with opened(store) as source:
            _write(_event_lines(source, filters, format), output, store_access.location_of(source))
        return
    if format in (ExportFormat.turtle, ExportFormat.markdown):
        fail(f"runs are written as JSON Lines; --format {format} is for events")
    if trace_ids and (is_sorted or filters["trace_id"] is not None):
        fail("trace ids choose the runs and their order, and cannot go with --sort, --reverse, --scorer or --trace-id")
    with opened(store) as source:
        if trace_ids:
            chosen: Iterable[RunDetail] = itertools.islice(_named_runs(source, trace_ids, filters), limit)
        else:
            chosen = source.export_runs(
                sort=sort_of(sort, scorer), reverse=reverse, scorer=scorer, limit=limit, **filters
            )
        _write(_run_lines(chosen), output, store_access.location_of(source))


def _event_lines(source: TelemetryStore, filters: Filters, format: ExportFormat) -> Iterable[str]:
    source.events(limit=0, **filters)  # a bad filter fails here, before the file is touched
    events = store_access.every_event(source, filters)  # type: ignore[arg-type]
    if format is ExportFormat.turtle:
        if not extras.is_installed("rdf"):
            fail(extras.advice("Turtle", "rdf"))
        from agent_otel._cli.turtle import turtle

        return turtle(events)
    if format is ExportFormat.markdown:
        head = ("id", "timestamp", "type", "agent", "name", "status", "cause_id")
        rows = ([getattr(event, name) for name in head] for event in events)
        return (table_line(row) for part in ([head, ["---"] * len(head)], rows) for row in part)
    return (json.dumps(to_plain(event)) for event in events)


def _named_runs(source: TelemetryStore, given_ids: list[str], filters: Filters) -> Iterator[RunDetail]:
    """Every id is looked up first, so that a wrong one fails before the file is touched."""
    trace_ids = dict.fromkeys(source.get_run(given, limit=0, messages=False).run.trace_id for given in given_ids)
    each: list[Filters] = [filters | {"trace_id": trace_id} for trace_id in trace_ids]
    return itertools.chain(*[source.export_runs(**of_one_run) for of_one_run in each])


def _run_lines(runs: Iterable[RunDetail]) -> Iterator[str]:
    count = 0
    without_messages = 0
    for detail in runs:
        count += 1
        without_messages += capture_advice.lacks_messages(detail.operations)
        yield json.dumps(to_plain(_line_of(detail)))
    if not count:
        warn("no run matches")
    elif without_messages:
        warn(capture_advice.for_export(without_messages, count))


def _line_of(detail: RunDetail) -> dict[str, object]:
    """A run's own fields, and then its content. Its operations go without their messages, which each call repeats."""
    line = {"trace_id": detail.run.trace_id, "session_id": detail.run.session_id} | vars(detail.run)
    line["mean_scores"] = line.pop("scores")
    operations = [{name: getattr(it, name) for name in _OPERATION_FIELDS} for it in detail.operations]
    return line | {
        "output": detail.output,
        "scores": detail.scores,
        "messages": detail.messages,
        "operations": operations,
    }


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
