"""The `agent-otel` application: every command, in the order that `--help` lists them."""

from typing import Annotated

import typer

from agent_otel._cli import audit, compare, control, erase, export, history, launchers, options, queries, runs, show
from agent_otel._version import __version__

# Tracebacks show no local variables, which may hold a key.
app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
_audit = typer.Typer(no_args_is_help=True, help="Check, read and purge the audit chain.")
app.add_typer(_audit, name="audit")
for audit_command in (audit.verify, audit.head, audit.show, audit.keygen, audit.purge):
    _audit.command()(audit_command)
for command in (
    launchers.status,
    runs.runs,
    queries.sessions,
    runs.search,
    show.show,
    queries.events,
    history.explain,
    queries.stats,
    queries.tools,
    queries.slow,
    queries.errors,
    queries.cost,
    compare.compare,
    history.fork,
    history.rewind,
    export.export,
    history.prune,
    erase.erase,
    control.ps,
    control.pause,
    control.resume,
    control.kill,
    control.direct,
    control.connect,
    launchers.dashboard,
    launchers.monitor,
    launchers.mcp,
):
    if options.takes_filters(command):
        app.command(cls=options.CommandWithFilters)(command)
    else:
        app.command()(command)


def _print_version(is_asked: bool) -> None:
    if is_asked:
        print(f"agent-otel {__version__}")
        raise typer.Exit


@app.callback()
def agent_otel(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """OpenTelemetry for AI agents."""
