"""Commands that keep running."""

import os
from typing import Annotated

import typer

from agent_otel._cli.options import LimitOption, StoreOption, explained
from agent_otel._cli.output import fail
from agent_otel._config import extras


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
