"""Commands that find runs: `runs` and `search`."""

from collections.abc import Callable
from typing import Annotated

import typer

from agent_otel._analysis import capture_advice
from agent_otel._cli import cells
from agent_otel._cli.layout import Fit
from agent_otel._cli.options import (
    Filters,
    LimitOption,
    ReverseOption,
    ScorerOption,
    Sort,
    SortOption,
    StoreOption,
    opened,
    sort_of,
    with_filters,
)
from agent_otel._cli.output import Format, FormatOption, write_note, write_records
from agent_otel._readers.formatting import dollars, duration
from agent_otel.store import RunRecord, SearchHit

_INPUT_LENGTH = 72


@with_filters
def runs(
    filters: Filters,
    sort: SortOption = None,
    reverse: ReverseOption = False,
    scorer: ScorerOption = None,
    store: StoreOption = None,
    format: FormatOption = Format.terminal,
    limit: LimitOption = 20,
) -> None:
    """List runs, the latest first. A run is one trace, in however many processes."""
    order = sort_of(sort, scorer)
    with opened(store) as source:
        found = source.list_runs(sort=order, reverse=reverse, scorer=scorer, limit=limit, **filters)
    shown_ids = cells.trace_ids([run.trace_id for run in found], format)
    columns: dict[str, Callable[[RunRecord], object]] = {
        "run": lambda run: shown_ids[run.trace_id],
        "started": lambda run: cells.moment(run.started_at, format),
        "name": lambda run: run.name,
        "team": lambda run: run.team,
        "user": lambda run: run.user,
        "release": lambda run: run.release,
        "status": lambda run: run.status,
        "errors": lambda run: run.errors,
        "took": lambda run: duration(run.duration_ms),
        "cost": dollars,
        "scores": lambda run: cells.mean_scores(run.scores, scorer),
        "input": lambda run: cells.one_line(run.input, _INPUT_LENGTH),
    }
    spare = ("release", "team", "user", "scores")
    if order == Sort.score:
        spare = ("release", "team", "user", "took")
    write_records(
        found, columns, format, Fit(spare, names=("name", "team", "user", "release", "scores"), prose="input")
    )
    if order == Sort.score and (note := cells.about_unscored([run.scores for run in found], scorer)):
        write_note(note, format)


@with_filters
def search(
    filters: Filters,
    text: Annotated[
        list[str],
        typer.Argument(
            metavar="TEXT", help="""Words, or an id. '"two words"' must stand together; 'refun*' is a start."""
        ),
    ],
    store: StoreOption = None,
    format: FormatOption = Format.terminal,
    limit: LimitOption = 20,
) -> None:
    """Find runs and sessions by their text. It looks in inputs, messages, arguments, results, errors and comments."""
    with opened(store) as source:
        found = source.search(" ".join(text), limit=limit, **filters)
    shown_ids = cells.trace_ids([hit.trace_id for hit in found if hit.trace_id], format)
    columns: dict[str, Callable[[SearchHit], object]] = {
        "run": lambda hit: shown_ids.get(hit.trace_id or ""),
        "session": lambda hit: hit.session_id,
        "time": lambda hit: cells.moment(hit.timestamp, format),
        "name": lambda hit: hit.run and hit.run.name,
        "status": lambda hit: hit.run and hit.run.status,
        "found in": lambda hit: hit.found_in,
        "text": lambda hit: hit.snippet,
    }
    spare = ["name", "status"]
    if all(hit.trace_id for hit in found):
        spare.insert(0, "session")
    write_records(found, columns, format, Fit(spare, names=("name",), prose="text"))
    if not found and limit:
        write_note(capture_advice.FOR_SEARCH, format)
