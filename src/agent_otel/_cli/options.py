"""The options and error handling that the store's commands share."""

import contextlib
import enum
import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from agent_otel._cli.output import fail
from agent_otel._readers.store_access import EmptyError, open_existing
from agent_otel.store import StoreError, TelemetryStore, open_store

StoreOption = Annotated[
    str | None,
    typer.Option("--store", metavar="WHERE", help="A file or a PostgreSQL URL. By default, where runs are kept."),
]
LimitOption = Annotated[int, typer.Option("--limit", "-n", min=0, metavar="N", help="The most rows to show.")]
YesOption = Annotated[bool, typer.Option("--yes", "-y", help="Do not ask first.")]
Filters = dict[str, Any]

GROUP_KEYS = "model, team, project, agent, session, user, service, release, profile, label:KEY, day, week or month"


class Sort(enum.StrEnum):
    """The values of `--sort`."""

    time = "time"
    cost = "cost"
    duration = "duration"
    score = "score"


SortOption = Annotated[
    Sort | None,
    typer.Option(metavar="KEY", help="time (the default), cost or duration, the highest first; or score, the lowest."),
]
ReverseOption = Annotated[bool, typer.Option("--reverse", help="Sort the other way.")]
ScorerOption = Annotated[str | None, typer.Option(metavar="NAME", help="Sort by this score, not by the mean of all.")]


def _filter(metavar: str, text: str, *spellings: str) -> Any:
    return Annotated[str | None, typer.Option(*spellings, metavar=metavar, help=text)]


_FILTERS = {
    "since": _filter("TIME", "2h, 2026-03-08 or 2026-03-08T14:30:00Z.", "--since"),
    "until": _filter("TIME", "As for --since.", "--until"),
    "team": _filter("NAME", "Only this team's.", "--team", "--tenant"),
    "project": _filter("NAME", "Only this project's.", "--project"),
    "user": _filter("ID", "Only this user's.", "--user"),
    "profile": _filter("NAME", "Only those of sessions with this profile.", "--profile"),
    "label": Annotated[list[str] | None, typer.Option("--label", metavar="KEY=VALUE", help="May be repeated.")],
    "service": _filter("NAME", "The resource's service.name.", "--service"),
    "release": _filter("VERSION", "The resource's service.version.", "--release"),
    "session": _filter("ID", "One session; the start of its id will do.", "--session"),
    "trace_id": _filter("ID", "One run; the start of its id will do.", "--trace-id", "--trace"),
    "agent": _filter("NAME", "Only this agent's.", "--agent"),
    "model": _filter("NAME", "Only this model's.", "--model"),
    "tool": _filter("NAME", "Only this tool's.", "--tool"),
    "type": _filter(
        "TYPE",
        "tool_call, llm_call, decision, delegation, error, event, refusal, signal, limit, score or feedback.",
        "--type",
    ),
    "status": _filter("STATUS", "running, ok, error, refused, cancelled, interrupted or abandoned.", "--status"),
    "run_status": _filter("STATUS", "Only those of runs with this status.", "--run-status"),
    "has_errors": Annotated[
        bool | None, typer.Option("--has-errors", help="Only those of runs with an error, even a handled one.")
    ],
    "error_type": _filter("NAME", "Errors of this type, such as KeyError.", "--error-type"),
    "error": _filter("MESSAGE", "Errors like this one, as `errors` groups them.", "--error"),
}


class CommandWithFilters(TyperCommand):
    """Lists the filters in a section of their own, so that `--help` shows a command's own options first."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[tuple[str, str]]] = {"Arguments": [], "Options": [], "Filters": []}
        for parameter in self.get_params(ctx):
            title = f"{parameter.param_type_name.title()}s"
            if parameter.name in _FILTERS:
                title = "Filters"
            if record := parameter.get_help_record(ctx):
                sections[title].append(record)
        for title, records in sections.items():
            if records:
                with formatter.section(title):
                    formatter.write_dl(records)


def takes_filters(command: Callable[..., None]) -> bool:
    return _FILTERS.keys() <= inspect.signature(command).parameters.keys()


def sort_of(sort: Sort | None, scorer: str | None) -> str:
    """A scorer implies its sort."""
    if scorer is None:
        return (sort or Sort.time).value
    if sort not in (None, Sort.score):
        fail(f"--scorer sorts by score, and cannot go with --sort {sort}")
    return Sort.score.value


@contextlib.contextmanager
def explained() -> Iterator[None]:
    """Turn a store's error, or a bad value, into one line and exit code 1."""
    try:
        yield
    except EmptyError as error:
        fail(f"{error}. Run a program under opentelemetry-instrument, or name another store with --store")
    except (StoreError, ValueError) as error:
        fail(str(error))


@contextlib.contextmanager
def opened(location: str | None, *, writes: bool = False) -> Iterator[TelemetryStore]:
    """Open a store that already exists, read-only unless the command `writes`."""
    with explained():
        if writes:
            with open_existing(location) as store:
                yield store
        else:
            with open_store(location, read_only=True) as store:
                yield store


def with_filters(command: Callable[..., None]) -> Callable[..., None]:
    """Gives a command an option for each filter, in place of its `filters` parameter."""

    @functools.wraps(command)
    def run(**given: Any) -> None:
        filters = {name: given.pop(name) for name in _FILTERS}
        labels = [label.partition("=") for label in filters["label"] or ()]
        if not all(key and equals for key, equals, _ in labels):
            fail("--label takes key=value")
        wanted: dict[str, str] = {}
        for key, _, value in labels:
            if wanted.setdefault(key, value) != value:
                fail(f"--label names {key} twice, and a session has one value for each")
        command(filters=filters | {"label": wanted or None}, **given)

    own = [parameter for parameter in inspect.signature(command).parameters.values() if parameter.name != "filters"]
    added = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)
        for name, annotation in _FILTERS.items()
    ]
    run.__signature__ = inspect.Signature([*own, *added])  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in (*own, *added)}
    return run
