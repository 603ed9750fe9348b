"""The manual says what the code does."""

import re
import shlex
import shutil

import pytest

from support.processes import ROOT, free_port, require
from support.references import refreshed


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SAMPLES = [
    pytest.param(source, id=f"{page.stem}-{index}")
    for page in PAGES
    if page.name != "runs.md"  # its samples build on each other, and have a test of their own
    for index, source in enumerate(blocks(page, "python"))
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_reference_tables_are_current_and_links_lead_somewhere(page):
    text = page.read_text()
    assert refreshed(text) == text, "run `python -m support.references` in tests/"
    assert [link for link in re.findall(r"\]\((?!http)([^)#]+)", text) if not (page.parent / link).exists()] == []


@pytest.mark.parametrize("source", SAMPLES)
def test_code_samples_run(programs, in_process, source):
    if "def test_" in source:
        (programs.folder / "test_sample.py").write_text(source)
        assert "1 passed" in programs.call([programs.bin / "pytest", "test_sample.py"]).stdout
    else:
        in_process.run(ROOT / "examples" / "support_agent.py")  # fills the store
        assert programs.run(source, instrument="configure(" not in source).stderr == ""


@pytest.mark.parametrize(
    ("page", "shown"),
    [
        ("README.md", ['mastra_model_cost_usd_total{agent="researcher"']),
        ("docs/audit.md", ["signatures good", "correlation id first-try"]),
        ("docs/control.md", ["direct was taken", "kill was taken", "killed"]),
    ],
)
def test_walkthroughs_work_as_they_are_pasted(programs, page, shown):
    if "curl" in (script := blocks(page, "sh")[-1]):
        require("curl")
    shutil.copytree(ROOT / "examples", programs.folder / "examples")
    # A busy machine may need longer than a reader does, so what follows a pause is tried until it shows the agent.
    script = re.sub("sleep 5 && (.*)", r"until \1 | grep researcher; do sleep 0.2; done", script)
    script = re.sub("pip install .*", "", script).replace("9464", str(port := free_port()))
    output = programs.call(["bash", "-ec", f"{script}\nwait"], OTEL_EXPORTER_PROMETHEUS_PORT=port).stdout
    assert [text for text in shown if text not in output] == []


def test_the_architecture_pages_dialect_and_observer_work(programs):
    dialect, observer = blocks("docs/architecture.md", "python")
    (programs.folder / "more").mkdir()
    (programs.folder / "more" / "acme.py").write_text(dialect)
    source = f"""
import agent_otel._dialects, sys
agent_otel._dialects.__path__.append(f"{{sys.path[0]}}/more")
{observer}
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.trace import StatusCode
from agent_otel._distro.assembly import MeteredPipeline

class Tokens(Observer):
    def usage_known(self, operation):
        print(operation.usage.input)

outbox, provider = Outbox(30), TracerProvider()
provider.add_span_processor(MeteredPipeline(Settings(), None, [Failures(outbox, Settings()), Tokens()]))
with provider.get_tracer("acme").start_span("call", attributes={{"acme.model": "m", "acme.tokens.in": 7}}) as span:
    span.set_status(StatusCode.ERROR, "password=hunter2")
outbox.close()
"""
    assert programs.run(source, instrument=False).stdout == "7\nm failed: password=[REDACTED]\n"


def test_the_readmes_runaway_agent_is_stopped(programs):
    shutil.copytree(ROOT / "examples", programs.folder / "examples")
    (script,) = [block for block in blocks("README.md", "sh") if "OTEL_AGENT_LIMITS" in block]
    *searches, stop = programs.call(["bash", "-ec", script]).stdout.splitlines()
    assert (len(searches), f"`{stop}`" in (ROOT / "README.md").read_text()) == (5, True)


def test_the_guide_to_runs_works_from_top_to_bottom(programs):
    shutil.copytree(ROOT / "examples", programs.folder / "examples")
    steps = []
    for language, source in re.findall(r"```(sh|python)\n(.*?)```", (ROOT / "docs/runs.md").read_text(), re.DOTALL):
        if "def test_" in source:
            (programs.folder / "test_bad_runs.py").write_text(source)
        else:
            steps.append(source if language == "sh" else f"python - <<'END'\n{source}END\n")
    output = programs.call(["bash", "-ec", "".join(steps)]).stdout
    shown = [
        "message   There is no order Z-9.",
        "system:\n  │ You help with orders.",
        "1.1 against 1.0: too few runs to tell",
        "v2 against v1",
        '"comment": "It offered no next step"',
        "2 passed",
        "Erased 2 sessions, 2 runs",
    ]
    assert [text for text in shown if text not in output] == []


def test_the_readmes_commands_on_runs_find_the_example(in_process):
    in_process.run(ROOT / "examples" / "support_agent.py", OTEL_AGENT_CAPTURE="all")
    (script,) = [block for block in blocks("README.md", "sh") if block.startswith("agent-otel runs")]
    outputs = [in_process.cli(*shlex.split(line, comments=True)[1:]).stdout for line in script.splitlines()]
    shown = ["helpfulness 0.8", "no order Z-9", "service.version", '"output": "There is no', "Erased 1 session, 3 runs"]
    assert [text for text, output in zip(shown, outputs, strict=True) if text not in output] == []
