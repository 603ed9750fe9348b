"""A session that crosses to another process, through real libraries and their instrumentors."""

import pytest

from support.processes import wait_for
from support.web import serving

WORK = """
import agent_otel as ao

def work():
    ao.tool("lookup")(abs)(1)
    with ao.session(None, project="local"), ao.agent("billing"), ao.model("gpt-4o-mini", provider="openai") as call:
        call.usage(input=100, output=1)
"""
CALLER = """
import agent_otel as ao
from opentelemetry import trace

{setup}

for team in ("acme", "globex"):
    agent = {{"gen_ai.operation.name": "invoke_agent", "gen_ai.agent.name": "front"}}
    with ao.session(f"chat-{{team}}", team=team, project="shop", user="Zoë, 7"):
        with trace.get_tracer("library").start_as_current_span("invoke_agent front", attributes=agent):
            {call}
{call}
"""


def check_that_it_arrived(receiver):
    for team in ("acme", "globex"):
        assert receiver.total("mastra.tool.calls.ended", tool="lookup", tenant=team, agent="front") == 1
        assert receiver.total("mastra.model.input.tokens", tenant=team, agent="billing") == 100
    assert receiver.total("mastra.model.input.tokens") == 300
    keys = ("session.id", "agent_otel.team", "user.id", "agent_otel.project")
    for name, project in {"execute_tool lookup": "shop", "chat gpt-4o-mini": "local"}.items():
        spans = sorted((span for span in receiver.spans if span.name == name), key=lambda it: it.raw.end_time_unix_nano)
        *in_sessions, outside = [tuple(map(span.attributes.get, keys)) for span in spans]
        assert in_sessions == [(f"chat-{team}", team, "Zoë, 7", project) for team in ("acme", "globex")]
        assert outside[:3] == (None, None, None)


@pytest.fixture
def variables(receiver, instrumentors):
    return {"PYTHONPATH": instrumentors, **receiver.variables}


@pytest.mark.parametrize("launcher", [True, False], ids=["launcher and instrumentor", "configure and FastAPI's own"])
def test_over_http(programs, receiver, variables, launcher):
    setup = "ao.configure()\nimport requests"
    application = f"{WORK}\nao.configure()\nimport fastapi\napp = fastapi.FastAPI()\napp.post('/')(work)"
    (programs.folder / "application.py").write_text(application)
    of_server = variables if launcher else receiver.variables
    with serving(programs, "application:app", launcher=launcher, OTEL_AGENT_PROPAGATE="accept", **of_server) as server:
        call = f"requests.post('http://127.0.0.1:{server.port}/').raise_for_status()"
        caller = programs.run(CALLER.format(setup=setup, call=call), launcher, OTEL_AGENT_PROPAGATE="send", **variables)
    assert (caller.stderr, server.errors) == ("", "")
    check_that_it_arrived(receiver)


def test_over_celery(programs, receiver, variables):
    tasks = f"""{WORK}
import celery

app = celery.Celery(broker="filesystem://")
app.conf.update(
    broker_transport_options={{"data_folder_in": "queue", "data_folder_out": "queue", "polling_interval": 0.05}},
    worker_enable_remote_control=False,
    worker_prefetch_multiplier=0,
)

@app.task
def job():
    work()
    with open("done", "a") as file:
        file.write(".")
"""
    (programs.folder / "tasks.py").write_text(tasks)
    (programs.folder / "queue").mkdir()
    call = "tasks.job.delay(), time.sleep(0.01)"  # the broker orders its files by the millisecond
    programs.run(CALLER.format(setup="import tasks, time", call=call), OTEL_AGENT_PROPAGATE="send", **variables)
    command = [programs.bin / "opentelemetry-instrument", "celery", "--app=tasks", "worker", "--concurrency=1"]
    command += ["--without-mingle", "--without-gossip", "--without-heartbeat"]
    with programs.start(command, C_FORCE_ROOT=1, OTEL_AGENT_PROPAGATE="accept", **variables) as worker:
        wait_for(lambda: (programs.folder / "done").read_text() == "...")
        worker.terminate()
        assert "agent-otel: " not in "".join(worker.communicate(timeout=60))
    check_that_it_arrived(receiver)


def test_over_mcp(programs, receiver):
    server = f"""{WORK}
from mcp.server import MCPServer

ao.configure(propagate="accept")
server = MCPServer("billing")
server.tool()(work)
server.run()
"""
    (programs.folder / "server.py").write_text(server)
    setup = """
import contextlib, os, sys
from anyio.from_thread import start_blocking_portal
from mcp import Client, StdioServerParameters, stdio_client

ao.configure(propagate="send")
stack = contextlib.ExitStack()
portal = stack.enter_context(start_blocking_portal())
server = StdioServerParameters(command=sys.executable, args=["server.py"], env=dict(os.environ))
client = stack.enter_context(portal.wrap_async_context_manager(Client(stdio_client(server))))
"""
    source = CALLER.format(setup=setup, call="assert not portal.call(client.call_tool, 'work').is_error")
    programs.run(f"{source}stack.close()", instrument=False, **receiver.variables)
    check_that_it_arrived(receiver)
