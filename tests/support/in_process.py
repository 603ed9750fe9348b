"""Runs programs and commands as `Programs` does, but in this process. For tests to which a process adds nothing."""

import contextlib
import contextvars
import functools
import io
import logging
import os
import sys
import tempfile
import textwrap
import traceback
from pathlib import Path
from subprocess import CompletedProcess
from unittest import mock

import typer
from opentelemetry import metrics, trace
from opentelemetry.util._once import Once

import agent_otel as ao
from agent_otel._cli.main import main
from agent_otel._compat import providers as private_providers
from agent_otel._distro import configure
from agent_otel._distro.entry_points import AgentConfigurator
from agent_otel._runtime import active, log

from support.processes import checked, own_variables

# The test run's own signals and libraries stay as they are.
_NO_INSTRUMENTORS = {"OTEL_PYTHON_DISABLED_INSTRUMENTATIONS": "*"}  # `status` would try each in a child process
_HANDS_OFF = {"OTEL_AGENT_HANDLE_SIGTERM": "false", **_NO_INSTRUMENTORS}
_built_once = functools.cache(typer.main.get_command)  # building every command takes longer than running one


class InProcess:
    def __init__(self, folder):
        self.folder = folder

    def run(self, source, instrument=True, check=True, **variables):
        """With `instrument`, it starts as under the launcher, but loads no instrumentor."""
        code = source.read_text() if isinstance(source, Path) else textwrap.dedent(source)

        def program():
            with _without_global_providers():
                try:
                    if instrument:
                        AgentConfigurator().configure()
                    exec(compile(code, "program.py", "exec"), {"__name__": "__main__"})
                finally:
                    if configure.is_running():
                        ao.configure().shutdown()

        return self._call(program, check, "", _HANDS_OFF | variables)

    def cli(self, *arguments, check=True, input="", **variables):
        with (
            mock.patch.object(sys, "argv", ["agent-otel", *map(str, arguments)]),
            mock.patch.object(typer.main, "get_command", _built_once),
        ):
            return self._call(main, check, input, _NO_INSTRUMENTORS | variables)

    def _call(self, program, check, input, variables):
        stderr = io.StringIO()
        with (
            tempfile.TemporaryFile("w+", encoding="utf-8") as stdout,  # `export` writes to the descriptor
            mock.patch.dict(os.environ, own_variables(self.folder, variables), clear=True),
            mock.patch.multiple(sys, stdin=io.StringIO(input), stdout=stdout, stderr=stderr),
            mock.patch.object(log.logger, "handlers", [logging.StreamHandler(stderr)]),
            contextlib.chdir(self.folder),
        ):
            log.once.forget()
            exit_code = contextvars.Context().run(_exit_code_of, program)
            stdout.seek(0)
            return checked(CompletedProcess([], exit_code, stdout.read(), stderr.getvalue()), check)


def _exit_code_of(program):
    try:
        program()
    except SystemExit as exit:
        return exit.code or 0
    except Exception:
        traceback.print_exc()
        return 1
    return 0


@contextlib.contextmanager
def _without_global_providers():
    with (
        mock.patch.multiple(trace, _TRACER_PROVIDER=None, _TRACER_PROVIDER_SET_ONCE=Once()),
        mock.patch.multiple(metrics._internal, _METER_PROVIDER=None, _METER_PROVIDER_SET_ONCE=Once()),
        mock.patch.multiple(
            private_providers.logs_api()._internal, _LOGGER_PROVIDER=None, _LOGGER_PROVIDER_SET_ONCE=Once()
        ),
        mock.patch.object(active, "enabled", None),
    ):
        yield
