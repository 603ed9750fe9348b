"""The entry point of `agent-otel`. It comes with the base package, so it must start without the extra and say so."""

import sys

from agent_otel._config import extras


def main() -> None:
    if not extras.has_module("typer"):
        sys.exit(f"agent-otel: {extras.advice('the command', 'otel')}")
    from agent_otel._cli.app import app

    app(prog_name="agent-otel")
