"""The options and error handling that the store's commands share."""

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Annotated, Any

import typer

from agent_otel._cli.output import fail
from agent_otel._readers.store_access import EmptyError, open_existing
from agent_otel.store import StoreError, TelemetryStore, open_store

StoreOption = Annotated[
    str | None, typer.Option("--store", help="A file or a PostgreSQL URL. By default, where runs are kept.")
]
LimitOption = Annotated[int, typer.Option("--limit", "-n", min=0, help="The most rows to show.")]
YesOption = Annotated[bool, typer.Option("--yes", "-y", help="Do not ask first.")]
Filters = dict[str, Any]

_FILTERS = {
    "team": "Only this team's.",
    "project": "Only this project's.",
    "profile": "Only those of sessions with this profile.",
    "agent": "Only this agent's.",
    "model": "Only this model's.",
    "session": "Only this session's; the start of its id will do.",
    "type": "tool_call, llm_call, decision, delegation, error, event, refusal, signal or limit.",
    "status": "running, ok, error, refused, cancelled, interrupted or abandoned.",
    "since": "A time such as 2h, 2026-03-08 or 2026-03-08T14:30:00Z.",
    "until": "A time, as for --since.",
}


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
    options: dict[str, Any] = {
        name: Annotated[str | None, typer.Option(f"--{name}", help=text)] for name, text in _FILTERS.items()
    }
    options["label"] = Annotated[list[str] | None, typer.Option("--label", help="key=value; may be repeated.")]

    @functools.wraps(command)
    def run(**given: Any) -> None:
        filters = {name: given.pop(name) for name in options}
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
        for name, annotation in options.items()
    ]
    run.__signature__ = inspect.Signature([*own, *added])  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in (*own, *added)}
    return run
