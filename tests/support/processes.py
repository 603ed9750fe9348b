"""Real programs and servers, on loopback."""

import contextlib
import os
import shutil
import signal
import socket
import subprocess
import sys
import textwrap
import time
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
BIN = Path(sys.executable).parent


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_for(condition, seconds=40):
    deadline = time.monotonic() + seconds
    while True:
        with contextlib.suppress(OSError):
            if result := condition():
                return result
        if time.monotonic() > deadline:
            pytest.fail(f"gave up waiting after {seconds} s")
        time.sleep(0.02)


def is_listening(port):
    socket.create_connection(("127.0.0.1", port), 1).close()
    return True


def require(program, *folders):
    """The path of a server's program. A missing one skips the test, and fails it in CI."""
    found = shutil.which(program, path=os.pathsep.join([*map(str, folders), str(BIN), os.environ["PATH"]]))
    if found is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{program} is not installed")
    return found


@contextlib.contextmanager
def running(command, **options):
    process = subprocess.Popen([str(part) for part in command], text=True, start_new_session=True, **options)
    try:
        yield process
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)  # its workers too
        with process:
            pass


def own_variables(home, variables):
    """The environment of a program that has a home of its own, and none of the test run's settings."""
    inherited = {
        key: value for key, value in os.environ.items() if not key.startswith(("OTEL_", "XDG_", "PYTHON", "COLUMNS"))
    }
    return inherited | {key: str(value) for key, value in ({"HOME": home, "NO_PROXY": "*"} | variables).items()}


def checked(result, must_succeed):
    assert "internal error" not in result.stderr, result.stderr
    assert not must_succeed or result.returncode == 0, result.stderr
    return result


class Programs:
    """Runs Python source as a user would, in a folder and a home of its own."""

    def __init__(self, folder, bin_folder=BIN):
        self.folder, self.bin = folder, bin_folder
        self._count = 0

    def environment(self, variables):
        defaults = {
            "PATH": f"{self.bin}{os.pathsep}{os.environ['PATH']}",
            "OTEL_PYTHON_DISABLED_INSTRUMENTATIONS": "openai",  # it imports the client, which triples a start-up
        }
        return own_variables(self.folder, defaults | variables)

    def command(self, source, instrument=True):
        if not isinstance(source, Path):
            self._count += 1
            path = self.folder / f"program{self._count}.py"
            path.write_text(textwrap.dedent(source))
            source = path
        return [*([self.bin / "opentelemetry-instrument"] if instrument else []), self.bin / "python", source]

    def call(self, command, check=True, input=None, **variables):
        options = {"cwd": self.folder, "env": self.environment(variables), "timeout": 150, "input": input or ""}
        result = subprocess.run([str(part) for part in command], capture_output=True, text=True, **options)
        return checked(result, check)

    def run(self, source, instrument=True, check=True, **variables):
        return self.call(self.command(source, instrument), check, **variables)

    def cli(self, *arguments, **options):
        return self.call([self.bin / "agent-otel", *arguments], **options)

    def start(self, source, instrument=True, **variables):
        command = source if isinstance(source, list) else self.command(source, instrument)
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        return running(command, cwd=self.folder, env=self.environment(variables), **pipes)


def uv(*arguments):
    result = subprocess.run([sys.executable, "-m", "uv", *map(str, arguments)], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


def new_environment(folder, *requirements):
    uv("venv", "--python", sys.executable, folder / "venv")
    uv("pip", "install", "--python", folder / "venv", *requirements)
    return Programs(folder, folder / "venv" / "bin")
