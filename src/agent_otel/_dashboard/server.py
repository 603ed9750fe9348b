"""Starts the dashboard's Streamlit server, on loopback only."""

import contextlib
import os
import runpy
import socket
import sys
from importlib import import_module
from pathlib import Path

from agent_otel._pricing import bundled
from agent_otel._readers.store_access import EmptyError
from agent_otel.store import open_store

_ADDRESS = "127.0.0.1"
# As flags, which win over the user's own Streamlit settings.
_OPTIONS = {
    "server.address": _ADDRESS,
    "server.headless": "true",
    "server.fileWatcherType": "none",
    "browser.gatherUsageStats": "false",
    "browser.serverAddress": _ADDRESS,
    "client.toolbarMode": "minimal",
    "client.showErrorDetails": "type",
    "runner.magicEnabled": "false",
}


def serve(location: str | None, port: int) -> None:
    with contextlib.suppress(EmptyError):  # a page says how to fill it
        open_store(location, read_only=True).close()
    try:
        socket.create_server((_ADDRESS, port)).close()
    except OSError as error:
        raise ValueError(f"cannot listen on port {port} ({os.strerror(error.errno or 0)}): see --port") from None
    if location is not None:
        os.environ["OTEL_AGENT_STORE"] = location
    bundled.wait(None)  # these two would hold up the first page
    import_module("pandas")
    flags = [f"--{name}={value}" for name, value in (_OPTIONS | {"server.port": port}).items()]
    sys.argv = ["streamlit", "run", str(Path(__file__).with_name("app.py")), *flags]
    runpy.run_module("streamlit", run_name="__main__")
