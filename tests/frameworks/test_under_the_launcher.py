"""Gemini, Bedrock, CrewAI and LlamaIndex, each as a user runs it. They have a tox environment of their own."""

import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import pytest

from support import mock_providers

PROGRAMS = Path(__file__).parent / "programs"
INSTRUMENTORS = {"google_genai", "bedrock", "crewai", "llama_index", "openai"}
# Both of LlamaIndex's instrumentors are installed, and the launcher loads only the official one.
SKIPPED = "(openinference-instrumentation-llama-index) records nothing: it is skipped"
OPENINFERENCE = """
    import runpy
    from openinference.instrumentation.llama_index import LlamaIndexInstrumentor

    LlamaIndexInstrumentor().instrument()
    runpy.run_path({!r})
"""


class Case(NamedTuple):
    program: Path | str
    instrumentors: set[str]  # the others are off, since each would import its library
    around: tuple[str, ...] = ("agent forecaster",)  # the operations around the calls, from the outermost
    warning: str = ""


CASES = {
    "Gemini": Case(PROGRAMS / "gemini_agent.py", {"google_genai"}),
    "Bedrock": Case(PROGRAMS / "bedrock_agent.py", {"bedrock"}),
    "CrewAI": Case(PROGRAMS / "crewai_agent.py", {"crewai", "openai"}, ("workflow weather_desk", "agent forecaster")),
    "LlamaIndex": Case(PROGRAMS / "llama_index_agent.py", {"llama_index", "openai"}, warning=SKIPPED),
    "LlamaIndex with OpenInference, whose spans have only the agent's class": Case(
        OPENINFERENCE.format(str(PROGRAMS / "llama_index_agent.py")), {"openai"}, ("agent FunctionAgent",)
    ),
}


@pytest.fixture
def provider():
    server = mock_providers.start()
    yield server
    server.shutdown()
    server.server_close()


def run(programs, case, provider, **variables):
    disabled = ",".join(INSTRUMENTORS - case.instrumentors)
    variables |= mock_providers.client_variables(provider)
    return programs.run(case.program, OTEL_PYTHON_DISABLED_INSTRUMENTATIONS=disabled, **variables)


def tree_in(shown):
    """The first column of `agent-otel show`, as pairs of a depth and a text."""
    rows = [re.match(r"( *)(.*?)(?:  |$)", line).groups() for line in shown.splitlines()[3:]]
    return [(len(indent) // 2, text) for indent, text in rows]


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_counts_match_the_ledger_and_the_tree_is_the_applications(programs, provider, receiver, case):
    provider.tool_rounds = 2
    store = programs.folder / "store.db"
    result = run(programs, case, provider, OTEL_AGENT_STORE=store, **receiver.variables)
    assert mock_providers.TEXT in result.stdout
    assert "ERROR" not in result.stderr, result.stderr
    said = [line for line in result.stderr.splitlines() if "agent-otel:" in line and "runs are kept in" not in line]
    assert [case.warning in line for line in said] == [True] * bool(case.warning), said
    assert [entry["tool"] for entry in provider.ledger] == ["get_weather", "get_weather", None]

    agent = case.around[-1].removeprefix("agent ")
    labels = {"agent": agent, "model": provider.ledger[0]["model"]}
    shown = programs.cli("show", "--store", store).stdout
    print(shown)
    for side in ("input", "output"):
        served = sum((Counter(entry[side]) for entry in provider.ledger), Counter())
        name = f"mastra.model.{side}.tokens"
        assert {kind: receiver.total(name, type=kind, **labels) for kind in served} == served
        assert receiver.total(name) == served.total()
        assert f" {served.total():,} " in shown.splitlines()[0]
    for name, its_labels, count in (
        ("model.requests", labels, 3),
        ("tool.calls", {"agent": agent, "tool": "get_weather"}, 2),
        ("agent.runs", {"agent": agent}, 1),
    ):
        ended = f"mastra.{name}.ended"
        assert (receiver.total(ended), receiver.total(ended, status="ok", **its_labels)) == (count, count), name
    assert receiver.total("mastra.model.cost.usd", **labels) > 0

    model, tool = f"model {labels['model']}", "tool get_weather"
    calls = [(len(case.around), text) for text in (model, tool, model, tool, model)]
    assert tree_in(shown) == [*enumerate(case.around), *calls]
