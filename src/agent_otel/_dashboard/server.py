"""Starts the dashboard's server, on loopback only."""

import contextlib
import os
import socket

import uvicorn

from agent_otel._dashboard.app import application
from agent_otel._dashboard.page import compile_templates
from agent_otel._dashboard.stores import Stores
from agent_otel._pricing import bundled
from agent_otel._readers.store_access import EmptyError

_ADDRESS = "127.0.0.1"


def serve(location: str | None, port: int) -> None:
    with contextlib.closing(Stores(location)) as stores:
        with contextlib.suppress(EmptyError):  # a page says how to fill it
            stores.menus()
        bundled.wait(None)  # these two would hold up the first page
        compile_templates()
        config = uvicorn.Config(
            application(stores), lifespan="off", ws="none", proxy_headers=False, log_level="warning", workers=1
        )
        with _listening(port) as listener, contextlib.suppress(KeyboardInterrupt):
            print(f"The dashboard is at http://{_ADDRESS}:{port}. Ctrl+C stops it.", flush=True)
            uvicorn.Server(config).run([listener])


def _listening(port: int) -> socket.socket:
    try:
        listener = socket.create_server((_ADDRESS, port))
    except OSError as error:
        raise ValueError(f"cannot listen on port {port} ({os.strerror(error.errno or 0)}): see --port") from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # or each answer's body waits for an acknowledgement
    return listener
