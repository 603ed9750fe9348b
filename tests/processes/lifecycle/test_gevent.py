"""gevent turns the threads that we start after its patching into greenlets on the application's own thread."""

import contextlib
import http.client
import time

import pytest

from agent_otel.store import open_store

from support.processes import free_port
from support.prometheus import Scrape, scraped_on

PATCH = "from gevent import monkey; monkey.patch_all()"
ORDERS = {
    "before our import": f"{PATCH}; import agent_otel as ao; ao.configure()",
    "between import and configure": f"import agent_otel as ao; {PATCH}; ao.configure()",
    # With its hub made first: gevent can deadlock on its own imports when two threads each make one.
    "after configure": f"import gevent, agent_otel as ao; gevent.get_hub(); ao.configure(); {PATCH}",
}
WORK = """
import gevent

@ao.agent
def answer():
    with ao.model("gpt-4o-mini", provider="openai") as call:
        gevent.sleep(0.01)
        call.usage(input=1_000_000, output=0)

for _ in range(3):
    gevent.joinall([gevent.spawn(answer) for _ in range(10)], raise_error=True)
    print(ao.configure().flush(30))
"""


@pytest.mark.parametrize("order", ORDERS)
def test_every_run_is_kept_whenever_it_patches(programs, receiver, location, order):
    result = programs.run(ORDERS[order] + WORK, False, **receiver.variables, OTEL_AGENT_STORE=location)
    assert result.stdout == "True\n" * 3
    assert (len(receiver.spans), receiver.total("mastra.agent.runs.ended")) == (60, 30)
    assert receiver.total("mastra.model.cost.usd") == pytest.approx(30 * 0.15)
    with open_store(location) as store:
        assert sum(session.llm_calls for session in store.list_sessions()) == 30


@pytest.mark.parametrize("order", ORDERS)
def test_scrapes_are_answered_whenever_it_patches(programs, order):
    source, port = ORDERS[order] + WORK + "print('ready', flush=True), gevent.sleep(600)", free_port()
    with programs.start(source, False, **scraped_on(port, programs), OTEL_TRACES_EXPORTER="none") as process:
        assert "ready\n" in process.stdout
        with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port, timeout=20)) as connection:
            connection.connect(), time.sleep(0.3)  # so that the server has to wait for the request
            connection.request("GET", "/metrics")
            assert Scrape(text=connection.getresponse().read().decode()).total("mastra_agent_runs_ended_total") == 30


def test_the_launchers_variable_lets_an_imported_module_patch(programs, receiver):
    (programs.folder / "patching.py").write_text(PATCH)
    source = "import patching, agent_otel as ao; ao.tool(abs)(1); ao.configure().flush(30)"
    variables = receiver.variables | {"OTEL_PYTHON_AUTO_INSTRUMENTATION_EXPERIMENTAL_GEVENT_PATCH": "patch_all"}
    assert (programs.run(source, **variables).stderr, len(receiver.spans)) == ("", 1)


def test_our_greenlets_do_no_work_in_a_forked_child(programs, receiver):
    source = f"""
        {ORDERS["before our import"]}
        import os, time
        ao.tool(abs)(1), time.sleep(0)  # the sender now waits for more, with a timer that the child inherits
        if is_child := os.fork() == 0:
            time.sleep(0.5), [ao.tool(abs)(1) for _ in range(10)], time.sleep(1.5)
        print(ao.configure().flush(30), flush=True)
        os._exit(0) if is_child else os.wait()
    """
    result = programs.run(source, False, **receiver.variables, OTEL_BSP_SCHEDULE_DELAY=1000)
    assert (result.stdout, "agent-otel: " in result.stderr) == ("True\n" * 2, False)
    assert (len(receiver.spans), receiver.total("mastra.tool.calls.ended")) == (11, 11)
