"""An instrumentor that gives no spans, and a model library that has none, are each reported."""

import json
import os
import sys
import textwrap
from importlib import invalidate_caches

import pytest

from agent_otel._distro import installed, trial

from support.openai_program import client_variables

INSTRUMENTOR = """
from opentelemetry.instrumentation.instrumentor import BaseInstrumentor

class Instrumentor(BaseInstrumentor):
    def instrumentation_dependencies(self):
        return []

    def _instrument(self, **options):
{}

    def _uninstrument(self, **options):
        pass
"""


class Site:
    """A folder of small packages that are installed as pip would install them."""

    def __init__(self, folder):
        self.folder = folder
        folder.mkdir()
        self.variables = {"PYTHONPATH": str(folder)}

    def add(self, package, version="1.0", module=None, source="", requires=(), entry_points=""):
        metadata = self.folder / f"{package.replace('-', '_')}-{version}.dist-info"
        metadata.mkdir()
        lines = ["Metadata-Version: 2.1", f"Name: {package}", f"Version: {version}"]
        (metadata / "METADATA").write_text("\n".join(lines + [f"Requires-Dist: {it}" for it in requires]))
        (metadata / "entry_points.txt").write_text(entry_points)
        (self.folder / f"{module or package.replace('-', '_')}.py").write_text(source)

    def add_instrumentor(self, name, code, *instruments):
        self.add(
            f"opentelemetry-instrumentation-{name}",
            module=f"traces_{name}",
            source=INSTRUMENTOR.format(textwrap.indent(code, " " * 8)),
            requires=[f"{it}; extra == 'instruments'" for it in instruments],
            entry_points=f"[opentelemetry_instrumentor]\n{name} = traces_{name}:Instrumentor",
        )


@pytest.fixture
def site(tmp_path):
    return Site(tmp_path / "site")


@pytest.fixture
def broken(site):
    """One instrumentor for each way to record nothing, and what each one's line must hold."""
    for library in ("groq", "cohere", "ollama", "agno"):
        site.add(library, "3.0")
    site.add_instrumentor("groq", "import groq", "groq<3")
    site.add_instrumentor("cohere", "import cohere", "cohere", "cohere-pictures")
    site.add_instrumentor("ollama", "import ollama, some_transport", "ollama")
    site.add_instrumentor("agno", "raise ValueError('password=hunter2\\nis wrong')", "agno")
    site.add_instrumentor("dspy", "import dspy", "dspy")  # these two have nothing to instrument
    site.add_instrumentor("crewai", "import crewai")
    site.add("courier2")  # and so has the first of this package's two
    site.add(
        "opentelemetry-instrumentation-courier",
        module="traces_courier",
        source=INSTRUMENTOR.format("        raise ModuleNotFoundError('courier must be installed')"),
        requires=[f"{it}; extra == 'instruments-any'" for it in ("courier", "courier2")],
        entry_points="[opentelemetry_instrumentor]\ncourier = traces_courier:Instrumentor\n"
        "courier2 = opentelemetry.instrumentation.threading:ThreadingInstrumentor",
    )
    return {
        "groq": ("refuses groq 3.0", "pip install 'groq<3'"),
        "cohere": ("skipped", "pip install 'cohere-pictures'"),
        "ollama": ("not installed", "pip install some_transport"),
        "agno": ("ValueError: password=[REDACTED]", "pip install -U opentelemetry-instrumentation-agno"),
    }


def assert_one_line_each(lines, expected):
    assert len(lines) == len(expected), lines
    for name, parts in expected.items():
        (line,) = [line for line in lines if f"the {name} instrumentor" in line]
        assert all(part in line for part in parts), line


def status(programs, **variables):
    result = programs.cli("status", "--format", "json", check=False, **variables)
    return json.loads(result.stdout) | {"code": result.returncode}


def test_status_names_each_cause_and_remedy(programs, site, broken):
    site.add("smolagents"), site.add("instructor")
    site.add_instrumentor("smolagents", "import os; os._exit(7)", "smolagents")
    site.add_instrumentor("instructor", "import logging; logging.getLogger('openinference.x').error('no hook')")
    report = status(programs, **site.variables)
    assert_one_line_each(report["faults"], broken | {"smolagents": ("code 7",), "instructor": ("no hook",)})
    assert report["code"] == 1
    assert {"groq (fails)", "dspy (its library is not installed)", "threading"} <= set(report["instrumentors"])


@pytest.mark.parametrize("instrument", [True, False])
def test_a_program_gets_one_line_for_each(programs, site, broken, instrument):
    source = "import agent_otel, groq, ollama\nagent_otel.configure()"
    assert_one_line_each(programs.run(source, instrument, **site.variables).stderr.splitlines(), broken)


def test_the_lines_do_not_depend_on_which_distro_loads_first(programs, site, load_orders):
    site.add("groq", "3.0"), site.add("ollama")
    site.add_instrumentor("groq", "import groq", "groq<3")
    site.add_instrumentor("ollama", "pass", "ollama")
    (site.folder / "traces_ollama.py").write_text("import some_transport")
    exporters = {f"OTEL_{signal}_EXPORTER": "none" for signal in ("TRACES", "METRICS", "LOGS")}
    result = programs.run("pass", PYTHONPATH=f"{load_orders['stock first']}{os.pathsep}{site.folder}", **exporters)
    lines = [line for line in result.stderr.splitlines() if "not loaded" not in line]
    assert_one_line_each(lines, {"groq": ("refuses",), "ollama": ("some_transport",)})


def test_a_disabled_instrumentor_is_never_no_fault(programs):
    disabled = programs.cli("status").stdout
    enabled = programs.cli("status", OTEL_PYTHON_DISABLED_INSTRUMENTATIONS="").stdout
    assert ("turns off openai" in disabled, "No fault found" in disabled) == (True, False)
    assert ("turns off" in enabled, "Fault:" in enabled) == (False, False)


def test_a_trial_sends_nothing_and_runs_no_exit_handler(programs, site, llm):
    site.add("groq")
    code = f"""
import atexit, contextlib, os, pathlib, urllib.request
atexit.register(pathlib.Path("exited").touch)
with contextlib.suppress(OSError):
    urllib.request.urlopen("{llm.url}/embeddings", b'{{"model": "m"}}')
pathlib.Path("tried").write_text(os.environ.get("OTEL_TRACES_EXPORTER", "no exporter"))
"""
    site.add_instrumentor("groq", code, "groq")
    assert status(programs, OTEL_TRACES_EXPORTER="console", **site.variables)["faults"] == []
    assert (programs.folder / "tried").read_text() == "no exporter"
    assert (llm.ledger, (programs.folder / "exited").exists()) == ([], False)


def test_a_trial_that_hangs_is_given_up(site, monkeypatch):
    site.add_instrumentor("stuck", "import time; time.sleep(600)")
    monkeypatch.setenv("PYTHONPATH", str(site.folder))
    monkeypatch.setattr(sys, "path", [*sys.path, str(site.folder)])
    invalidate_caches()
    (stuck,) = [it for it in installed.instrumentors() if it.name == "stuck"]
    assert "did not load in 0.5 s" in trial.fault_of(stuck, seconds=0.5)


def test_status_knows_each_switch(programs, site):
    for package, version in {"mistralai": "3.12", "pydantic-ai-slim": "2.0", "autogen-agentchat": "0.7.5"}.items():
        site.add(package, version)
    off = status(programs, **site.variables)
    on = status(programs, MISTRAL_SDK_TELEMETRY="global", **site.variables)
    assert "mistralai is installed. To record it, set MISTRAL_SDK_TELEMETRY=global" in off["notes"]
    assert "pydantic_ai is installed. To record it, call Agent.instrument_all()" in on["notes"]
    assert set(off["uninstrumented"]) - set(on["uninstrumented"]) == {"mistralai"}
    lacks_client = [any("autogen_agentchat is recorded, but" in line for line in it["warnings"]) for it in (off, on)]
    assert lacks_client == [True, False]


def test_a_version_skew_is_one_line_without_a_traceback(programs, site):
    site.add("opentelemetry-semantic-conventions", "0.1")
    assert "and finds 0.1" in " ".join(status(programs, **site.variables)["warnings"])
    (site.folder / "sitecustomize.py").write_text("import sys\nsys.modules['opentelemetry.semconv'] = None")
    refused = programs.cli("status", check=False, **site.variables)
    started = programs.run("import agent_otel\nagent_otel.configure()", instrument=False, **site.variables)
    for result in (refused, started):
        (line,) = result.stderr.splitlines()
        assert "versions do not match" in line
    assert refused.returncode == 1


@pytest.mark.parametrize("instrument", [True, False])
def test_a_program_with_no_operation_is_told_once_what_to_install(programs, site, instrument):
    site.add("groq")
    source = """
        import multiprocessing
        import agent_otel, groq

        agent_otel.configure()
        if __name__ == "__main__":
            for method in ("fork", "spawn"):
                worker = multiprocessing.get_context(method).Process(target=abs, args=(1,))
                worker.start(), worker.join()
    """
    lines = programs.run(source, instrument, PYTHONWARNINGS="ignore", **site.variables).stderr.splitlines()
    assert ["For groq, pip install openinference-instrumentation-groq." in line for line in lines] == [True]


@pytest.mark.parametrize(
    "source",
    [
        pytest.param("pass", id="only an instrumentor imported it"),
        pytest.param("import cohere, agent_otel\nagent_otel.tool(abs)(1)", id="it made an operation"),
        pytest.param("import agno, anthropic", id="each would have been recorded"),
        pytest.param("import boto3", id="boto3 with no Bedrock client"),
        pytest.param("import agents", id="a module of its own"),
        pytest.param("from agent_otel._cli.app import app\napp(['--version'])", id="our own command"),
    ],
)
def test_other_programs_are_told_nothing(programs, site, source):
    site.add("groq"), site.add("cohere"), site.add("agno"), site.add("boto3"), site.add("anthropic", "2.23.0")
    site.add_instrumentor("agno", "import agno, groq", "agno")
    (site.folder / "agents.py").touch()
    assert programs.run(source, OTEL_AGENT_STORE="none", **site.variables).stderr == ""


def test_the_fixture_sees_an_installed_instrumentor_in_each_test(programs, llm):
    source = """
        import pytest

        @pytest.mark.parametrize("calls", [1, 2])
        def test_calls(agent_telemetry, calls):
            import openai

            for _ in range(calls):
                openai.OpenAI().chat.completions.create(model="gpt-4o-mini", messages=[])
            assert [(it.kind, it.usage.input) for it in agent_telemetry.operations] == [("model", 1000)] * calls
    """
    (programs.folder / "test_calls.py").write_text(textwrap.dedent(source))
    assert "2 passed" in programs.call([programs.bin / "pytest", "test_calls.py"], **client_variables(llm)).stdout
