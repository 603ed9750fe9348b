"""An application under uvicorn, and a client for it."""

import contextlib
import http.client
from types import SimpleNamespace

from support.processes import free_port, is_listening, wait_for


@contextlib.contextmanager
def serving(programs, *arguments, launcher=False, **variables):
    """Gives its `port`, and after the block the `errors` that it wrote."""
    server = SimpleNamespace(port=free_port())
    command = [programs.bin / "uvicorn", "--host=127.0.0.1", f"--port={server.port}", "--log-level=warning", *arguments]
    if launcher:
        command.insert(0, programs.bin / "opentelemetry-instrument")
    with programs.start(command, **variables) as process:
        wait_for(lambda: process.poll() is not None or is_listening(server.port))
        assert process.poll() is None, process.stderr.read()
        yield server
        process.terminate()
        server.errors = process.communicate(timeout=60)[1]


def post(port, *paths, body=b"", headers=None):
    """The answers to requests that share one connection."""
    answers = []
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port, timeout=40)) as connection:
        for path in paths:
            connection.request("POST", path, body, headers or {})
            response = connection.getresponse()
            answers.append(response.read().decode())
            assert response.status == 200, answers[-1]
    return answers


def leave_early(port, path):
    """Reads the first byte of a stream, and hangs up."""
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port, timeout=40)) as connection:
        connection.request("POST", path)
        with connection.getresponse() as response:
            assert response.read(1)
