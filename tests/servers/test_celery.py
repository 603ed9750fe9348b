"""Celery's default pool, whose workers leave by `os._exit` and enforce time limits with a signal."""

import pytest

from support.processes import wait_for

TASKS = """\
import os, time
import celery.signals
from celery.exceptions import SoftTimeLimitExceeded
import agent_otel as ao

app = celery.Celery(broker="filesystem://")
app.conf.update(
    broker_transport_options={"data_folder_in": "queue", "data_folder_out": "queue", "polling_interval": 0.05},
    worker_enable_remote_control=False,
    worker_prefetch_multiplier=0,
)
if os.environ.get("CONFIGURE_IN") == "parent":
    ao.configure()
elif os.environ.get("CONFIGURE_IN") == "child":
    celery.signals.worker_process_init.connect(lambda **_: ao.configure(), weak=False)

def report(outcome):
    with open("outcomes", "a") as file:
        print(outcome, file=file)

@app.task
def answer():
    with ao.agent("a"), ao.model("gpt-4o-mini", provider="openai") as call:
        call.usage(input=100, output=1)
    report("done")

@app.task(soft_time_limit=0.1)
def spin():
    give_up_at = time.monotonic() + 15  # the signal is sent once, so one that is swallowed never comes again
    try:
        while time.monotonic() < give_up_at:
            ao.tool(abs)(1)
        report("overran")
    except SoftTimeLimitExceeded:
        report("stopped")
"""


def run_tasks(programs, task, count, *options, **variables):
    """Runs them in a real worker, gives that a warm shutdown, and returns their outcomes."""
    (programs.folder / "tasks.py").write_text(TASKS)
    (programs.folder / "queue").mkdir()
    outcomes = programs.folder / "outcomes"
    programs.run(f"import tasks\nfor _ in range({count}): tasks.{task}.delay()", instrument=False)
    command = [programs.bin / "celery", "--app=tasks", "worker", "--concurrency=2", *options]
    command += ["--without-mingle", "--without-gossip", "--without-heartbeat"]
    if "CONFIGURE_IN" not in variables:
        command.insert(0, programs.bin / "opentelemetry-instrument")
    with programs.start(command, C_FORCE_ROOT=1, **variables) as worker:
        wait_for(lambda: len(outcomes.read_text().split()) == count, 120)
        worker.terminate()
        output = "".join(worker.communicate(timeout=60))
    assert (worker.returncode, "internal error" in output) == (0, False), output
    return outcomes.read_text().split()


@pytest.mark.parametrize(
    ("options", "variables", "processes"),
    [
        ([], {}, 1),
        (["--max-tasks-per-child=10"], {}, 4),
        ([], {"CONFIGURE_IN": "parent"}, 1),
        ([], {"CONFIGURE_IN": "child"}, 1),
    ],
    ids=["launcher", "recycled children", "configure in the parent", "configure in each child"],
)
def test_everything_arrives_at_a_warm_shutdown(programs, receiver, options, variables, processes):
    run_tasks(programs, "answer", 40, *options, **variables, **receiver.variables)
    assert (len(receiver.spans), receiver.total("mastra.agent.runs.ended")) == (80, 40)
    assert len({span.resource["service.instance.id"] for span in receiver.spans}) >= processes


def test_a_soft_time_limit_stops_a_task_that_makes_spans_in_a_loop(programs, receiver):
    assert run_tasks(programs, "spin", 8, OTEL_TRACES_EXPORTER="none", **receiver.variables) == ["stopped"] * 8
    assert receiver.total("mastra.tool.calls.ended") > 8


@pytest.mark.parametrize("configures_in", ["parent", "child"])
def test_a_billiard_process_flushes(programs, receiver, configures_in):
    source = f"""
        import billiard
        import agent_otel as ao

        if "{configures_in}" == "parent":
            ao.configure()
        process = billiard.get_context("fork").Process(target=lambda: (ao.configure(), ao.tool(abs)(1)))
        process.start(), process.join()
    """
    programs.run(source, instrument=False, **receiver.variables)
    assert (len(receiver.spans), receiver.total("mastra.tool.calls.ended")) == (1, 1)
