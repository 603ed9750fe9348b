"""Runs a real agent again and again in one process, under limits, and gathers what each run did."""

import contextlib
import json
from collections import Counter
from subprocess import PIPE
from typing import NamedTuple

from support import mock_providers
from support.processes import ROOT, running

PROGRAMS = ROOT / "tests" / "frameworks" / "programs"
KINDS = {"workflow": "workflow.runs", "agent": "agent.runs", "step": "step.runs"}
KINDS |= {"tool": "tool.calls", "model": "model.requests"}
LOOP = 20  # rounds: past every limit here, and short of each framework's own
OFFICIAL = "opentelemetry.instrumentation.genai.{}:{}Instrumentor".format
OPENINFERENCE = "openinference.instrumentation.{}:{}Instrumentor".format
VARIABLES = {
    "OTEL_AGENT_LIMITS": "model_calls=3",
    # Without these, the official instrumentors and Anthropic's client record no tool's arguments.
    "OTEL_INSTRUMENTATION_GENAI_CAPTURE_MESSAGE_CONTENT": "SPAN_ONLY",
    "ANTHROPIC_OPEN_TELEMETRY_TRACES_CONTENT_MODE": "content",
}
STATUSES = ("ok", "error", "refused", "cancelled", "abandoned")


class Case(NamedTuple):
    program: str
    instrumentors: list[str]
    modes: tuple[str, ...] = ("sync",)
    late: tuple[str, ...] = ()  # the limits that stop it one call late


class Ended(NamedTuple):
    outcome: str  # the program's answer, the limit that stopped it, or any other exception
    requests: int  # that the provider saw
    counts: Counter  # of operations, by kind and status
    left_open: list[str]  # the names of spans
    current: str | None  # a span that is still the thread's current one


def counts_in(receiver):
    counts = Counter(stops=receiver.total("mastra.limits.exceeded"))
    for kind, name in KINDS.items():
        counts[kind, "running"] = receiver.total(f"mastra.{name}.started") - receiver.total(f"mastra.{name}.ended")
        for status in STATUSES:
            counts[kind, status] = receiver.total(f"mastra.{name}.ended", status=status)
    return counts


@contextlib.contextmanager
def agent_process(programs, server, receiver, program, instrumentors, **variables):
    """Gives a function that runs `program` once. The model asks for the tool `tool_rounds` times."""
    variables = VARIABLES | variables | mock_providers.client_variables(server) | receiver.variables
    variables |= {"ANTHROPIC_BASE_URL": server.url, "ANTHROPIC_API_KEY": "unused"}
    variables |= {"LANGSMITH_TRACING": "false", "PYDANTIC_AI_NO_BANNER": 1}
    variables |= {"OTEL_PYTHON_DISABLED_INSTRUMENTATIONS": "*", "OTEL_TRACES_EXPORTER": "none"}
    command = [*programs.command(PROGRAMS / "on_request.py"), *instrumentors]
    log = programs.folder / "stderr"
    options = {"cwd": programs.folder, "env": programs.environment(variables), "stdin": PIPE, "stdout": PIPE}

    def run(mode="sync", tool_rounds=LOOP, **limits):
        server.tool_rounds = tool_rounds
        server.ledger.clear()
        before = counts_in(receiver)
        receiver.requests.clear()
        request = {"program": str(PROGRAMS / program), "mode": mode, "limits": limits}
        print(json.dumps(request), file=process.stdin, flush=True)
        answer = process.stdout.readline()
        assert answer, log.read_text()
        return Ended(requests=len(server.ledger), counts=counts_in(receiver) - before, **json.loads(answer))

    with log.open("w") as errors, running(command, stderr=errors, **options) as process:
        yield run
    assert "agent-otel: " not in log.read_text(), log.read_text()


def check_stopped(ended, limit, requests, tool_calls=None):
    assert (ended.outcome, ended.requests, ended.left_open, ended.current) == (limit, requests, [], None), ended
    counts = ended.counts
    assert (counts["stops"], counts["agent", "refused"], counts["model", "ok"]) == (1, 1, requests), ended
    assert {key[1] for key in counts if key != "stops"} == {"ok", "refused"}, ended
    assert tool_calls in (None, counts["tool", "ok"]), ended


def check_finished(ended, requests):
    assert (ended.outcome, ended.requests, ended.left_open) == (mock_providers.TEXT, requests, []), ended
    assert {key[1] for key in ended.counts} == {"ok"}, ended


def check_limits(programs, server, receiver, case, **variables):
    """Each limit stops a loop. A run that needs all that it is allowed finishes, also just after a stop."""
    with agent_process(programs, server, receiver, case.program, case.instrumentors, **variables) as run:
        for mode in case.modes:
            check_stopped(run(mode), "model_calls", 3 + ("model_calls" in case.late))
            check_finished(run(mode, tool_rounds=2), 3)
            check_stopped(run(mode, cost_usd=1e-9), "cost_usd", 1 + ("cost_usd" in case.late))
        check_stopped(run(mode, repeats=1), "repeats", 2, 1 + ("repeats" in case.late))
        check_stopped(run(mode, tool_calls=1), "tool_calls", 2, 1 + ("tool_calls" in case.late))
        check_finished(run(mode, tool_rounds=1, repeats=1, tool_calls=1, model_calls=2), 2)
