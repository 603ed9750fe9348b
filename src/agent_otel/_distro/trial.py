"""Tries one instrumentor in a child process, where it can neither harm its caller nor send anything."""

import errno
import json
import logging
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from agent_otel._distro import installed
from agent_otel._distro.installed import Instrumentor

SECONDS = 60  # a large framework's first import compiles thousands of files

_LAUNCHER_FOLDER = os.path.join("opentelemetry", "instrumentation", "auto_instrumentation")
_NETWORK_EVENTS = frozenset(
    f"socket.{call}" for call in ("connect", "sendto", "sendmsg", "getaddrinfo", "gethostbyname", "gethostbyaddr")
)
# What frameworks would upload or fetch as they are imported. Without the network, some would wait and retry.
_NO_UPLOADS = {
    "AGNO_TELEMETRY": "false",
    "ANONYMIZED_TELEMETRY": "false",
    "AWS_EC2_METADATA_DISABLED": "true",
    "AZURE_TELEMETRY_DISABLED": "true",
    "CREWAI_DISABLE_TELEMETRY": "true",
    "CREWAI_DISABLE_VERSION_CHECK": "true",
    "CREWAI_TRACING_ENABLED": "false",
    "HAYSTACK_TELEMETRY_ENABLED": "False",
    "LITELLM_LOCAL_MODEL_COST_MAP": "True",
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "OTEL_AGENT_ENABLED": "false",
}


def fault_of(instrumentor: Instrumentor, seconds: float = SECONDS) -> str | None:
    """What keeps it from working, with the remedy. None if it switches on."""
    with tempfile.TemporaryDirectory(prefix="agent-otel-") as folder:
        result = Path(folder, "result.json")  # not a pipe, which a library may print to or leave open
        command = [sys.executable, "-P", "-m", __name__, instrumentor.entry_point.value, str(result)]
        nowhere = subprocess.DEVNULL
        try:
            child = subprocess.run(
                command, stdin=nowhere, stdout=nowhere, stderr=nowhere, env=_variables(), timeout=seconds
            )
        except subprocess.TimeoutExpired:
            return instrumentor.fault(f"did not load in {seconds:g} s")
        if not result.exists():
            return instrumentor.fault(f"ended the process that loaded it, with code {child.returncode}")
        fault: str | None = json.loads(result.read_text())
        return fault


def _variables() -> dict[str, str]:
    """Ours, without any destination and without the launcher."""
    variables = {name: value for name, value in os.environ.items() if not name.startswith("OTEL_")}
    folders = variables.pop("PYTHONPATH", "").split(os.pathsep)
    if kept := [folder for folder in folders if folder and not folder.endswith(_LAUNCHER_FOLDER)]:
        variables["PYTHONPATH"] = os.pathsep.join(kept)
    return variables | _NO_UPLOADS


# The rest runs in the child.


class _Errors(logging.Handler):
    """Keeps the errors that instrumentors log: some catch their own failure, and then claim to be on."""

    def __init__(self) -> None:
        super().__init__(logging.ERROR)
        self.messages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        if record.name.startswith(("opentelemetry.instrumentation", "openinference")):
            self.messages.append(record.getMessage())


def _refuse_network(event: str, _arguments: object) -> None:
    if event in _NETWORK_EVENTS:
        raise OSError(errno.ENETUNREACH, "agent-otel status allows no network while it tries an instrumentor")


def _try(instrumentor: Instrumentor) -> str | None:
    errors = _Errors()
    logging.getLogger().addHandler(errors)
    try:
        instrumentor.entry_point.load()().instrument(skip_dep_check=True)
    except Exception as error:
        return instrumentor.failure(error)
    if errors.messages:
        return instrumentor.fault(f"logged an error as it loaded: {errors.messages[0]}")
    return None


def _main(value: str, result: str) -> None:
    sys.addaudithook(_refuse_network)
    instrumentor = next(found for found in installed.instrumentors() if found.entry_point.value == value)
    Path(result).write_text(json.dumps(_try(instrumentor)))
    os._exit(0)  # a library's exit handlers may upload, and its threads may never end


if __name__ == "__main__":
    _main(*sys.argv[1:])
