"""uvicorn handles SIGTERM, and then puts the default back and dies by it. No `atexit` function runs."""

import signal

import pytest

from support.processes import free_port, is_listening, wait_for
from support.prometheus import get

APPLICATION = """\
import agent_otel as ao

ao.configure()

async def app(scope, receive, send):
    if scope["type"] != "http":
        return
    ao.agent("a")(abs)(1)
    await send({"type": "http.response.start", "status": 200})
    await send({"type": "http.response.body", "body": b"ok"})
"""
SERVERS = {
    "uvicorn": ("uvicorn --host 127.0.0.1 --port {port}", -signal.SIGTERM),
    "uvicorn's workers": ("uvicorn --host 127.0.0.1 --port {port} --workers 2", 0),
    "gunicorn's uvicorn workers": ("gunicorn --bind 127.0.0.1:{port} -w 2 -k uvicorn_worker.UvicornWorker", 0),
}


@pytest.mark.parametrize("instrument", [True, False], ids=["launcher", "configure"])
@pytest.mark.parametrize("server", SERVERS)
def test_everything_arrives_on_sigterm(programs, receiver, server, instrument):
    (programs.folder / "application.py").write_text(APPLICATION)
    line, exit_code = SERVERS[server]
    port = free_port()
    program, *options = line.format(port=port).split()
    command = [programs.bin / program, *options, "--log-level", "warning", "application:app"]
    if instrument:
        command.insert(0, programs.bin / "opentelemetry-instrument")
    with programs.start(command, OTEL_BSP_SCHEDULE_DELAY=600_000, **receiver.variables) as process:
        wait_for(lambda: is_listening(port))
        assert [get(f"http://127.0.0.1:{port}/") for _ in range(20)] == ["ok"] * 20
        process.terminate()
        _, errors = process.communicate(timeout=60)
    assert (process.returncode, "agent-otel: " in errors) == (exit_code, False), errors
    assert (len(receiver.spans), receiver.total("mastra.agent.runs.ended")) == (20, 20)
