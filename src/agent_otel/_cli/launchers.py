"""Commands that run another part of the package: `status`, `dashboard`, `monitor` and `mcp`.

Each part needs an extra, so its command checks for that first and imports it only then.
"""

import os
from importlib import import_module
from typing import TYPE_CHECKING, Annotated

import typer

from agent_otel._cli.options import LimitOption, StoreOption, explained
from agent_otel._cli.output import Format, FormatOption, escaped, fail, write, write_json, write_table
from agent_otel._config import extras

if TYPE_CHECKING:
    from agent_otel._distro.diagnosis import Report


def _require(feature: str, extra: str) -> None:
    if not extras.is_installed(extra):
        fail(extras.advice(feature, extra))


def dashboard(
    store: StoreOption = None,
    port: Annotated[int, typer.Option(min=1, max=65_535, help="On 127.0.0.1.")] = 8501,
) -> None:
    """Browse the store, read-only."""
    _require("the dashboard", "dashboard")
    from agent_otel._dashboard.server import serve

    with explained():
        serve(store, port)


def monitor(store: StoreOption = None, limit: LimitOption = 20) -> None:
    """Watch running agents and recent sessions, and send signals."""
    _require("the monitor", "monitor")
    from agent_otel._cli.monitor import Monitor

    Monitor(store, limit).run()


def mcp(
    store: StoreOption = None,
    allow_writes: Annotated[bool, typer.Option("--allow-writes", help="Also offer fork and rewind.")] = False,
) -> None:
    """Serve the trace tools to an agent by MCP. It uses standard input and output."""
    _require("the MCP server", "mcp")
    from agent_otel._mcp.server import serve

    if store is not None:
        os.environ["OTEL_AGENT_STORE"] = store  # the tools take no location, which the agent must not choose
    serve(allow_writes)


def _diagnosis() -> "Report":
    from agent_otel._distro import skew

    if not extras.has_sdk():
        fail(skew.version_skew() or extras.advice("status", "otel"))
    try:
        import_module("agent_otel._distro.installation")  # all that a program's start-up imports
        from agent_otel._distro.diagnosis import diagnose

        return diagnose()
    except Exception as error:
        if not isinstance(error, ImportError) and skew.version_skew() is None:
            raise
        fail(f"nothing can be recorded: {skew.explained(error)}")


def status(format: FormatOption = Format.terminal) -> None:
    """Find out why you see nothing. Tries each destination and each instrumentor, and exits with 1 on a fault."""
    report = _diagnosis()
    if format is Format.json:
        write_json(report)
    else:
        settings = ((setting.name, setting.value, setting.source) for setting in report.settings)
        write_table(("setting", "value", "from"), settings, format)
        write()
        routes = (
            (route.signal, route.exporter, route.protocol, route.url, route.answer) for route in report.destinations
        )
        write_table(("signal", "exporter", "protocol", "where", "answer"), routes, format)
        write()
        lines = [f"Sampler: {report.sampler}", f"Instrumentors: {', '.join(report.instrumentors) or 'none'}"]
        lines += [f"Note: {note}" for note in report.notes]
        lines += [f"Warning: {warning}" for warning in report.warnings]
        lines += [f"Fault: {fault}" for fault in report.faults]
        if not report.faults and not report.warnings:
            lines.append("No fault found.")
        for line in lines:
            if format is Format.markdown:
                line = f"- {escaped(line, format)}"
            write(line)
    if report.faults:
        raise typer.Exit(1)
