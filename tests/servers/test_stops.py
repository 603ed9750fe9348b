"""A stop is no `Exception`. Under each server one request or task fails, and the same worker serves the next."""

import urllib.error

import pytest

from support.processes import free_port, is_listening, wait_for
from support.prometheus import get

LIMITS = {"OTEL_AGENT_LIMITS": "model_calls=3"}
AGENT = """\
import os
import agent_otel as ao

@ao.agent("a")
def answer(calls):
    for _ in range(int(calls)):
        with ao.model("gpt-4o-mini", provider="openai") as call:
            call.usage(input=100, output=1)
    return str(os.getpid())

def answer_or_fail(calls):
    try:
        return answer(calls)
    except ao.LimitExceeded as stop:
        raise RuntimeError(str(stop)) from stop
"""
ASGI = """
from starlette.applications import Starlette
from starlette.middleware import Middleware
from starlette.middleware.base import BaseHTTPMiddleware
from starlette.responses import PlainTextResponse
from starlette.routing import Mount, Route

def in_thread(request):
    return PlainTextResponse(answer(request.path_params["calls"]))

async def on_loop(request):
    return in_thread(request)

def polite(request):
    try:
        return in_thread(request)
    except ao.LimitExceeded:
        return PlainTextResponse("That took too long.", 429)

routes = [Route(f"/{it.__name__}/{{calls}}", it) for it in (in_thread, on_loop, polite)]
passing_on = Middleware(BaseHTTPMiddleware, dispatch=lambda request, call_next: call_next(request))
app = Starlette(routes=[*routes, Mount("/middleware", routes=routes, middleware=[passing_on])])
"""
WSGI = """
def app(environ, start_response):
    _, way, calls = environ["PATH_INFO"].split("/")
    try:
        status, text = "200 OK", answer_or_fail(calls) if way == "converted" else answer(calls)
    except ao.LimitExceeded:
        if way == "plain":
            raise
        status, text = "429 Too Many Requests", "That took too long."
    start_response(status, [])
    return [text.encode()]
"""
GUNICORN = "gunicorn --bind 127.0.0.1:{port} --worker-class "
SERVERS = {
    "uvicorn": (
        ASGI,
        "uvicorn --host 127.0.0.1 --port {port}",
        {"in_thread": 500, "on_loop": 500, "middleware/in_thread": 500, "middleware/on_loop": 500, "polite": 429},
    ),
    "gunicorn": (WSGI, GUNICORN + "sync", {"plain": 500, "polite": 429}),
    # This one loses its worker to a stop that nothing catches.
    "gunicorn's threads": (WSGI, GUNICORN + "gthread --threads 2", {"converted": 500, "polite": 429}),
    "gunicorn's gevent": (WSGI, GUNICORN + "gevent", {"plain": 500, "polite": 429}),
}


def status_of(url):
    try:
        get(url)
    except urllib.error.HTTPError as error:
        with error:
            return error.code
    return 200


def ended_runs(receiver):
    return [receiver.total("mastra.agent.runs.ended", status=status) for status in ("refused", "ok")]


@pytest.mark.parametrize("server", SERVERS)
def test_a_web_server_fails_one_request(programs, receiver, server):
    source, line, expected = SERVERS[server]
    (programs.folder / "application.py").write_text(AGENT + source)
    port = free_port()
    program, *options = line.format(port=port).split()
    command = [programs.bin / "opentelemetry-instrument", programs.bin / program, *options, "application:app"]
    statuses, workers = {}, set()
    with programs.start(command, **LIMITS, **receiver.variables) as process:
        wait_for(lambda: is_listening(port))
        for way in expected:
            url = f"http://127.0.0.1:{port}/{way}"
            workers.add(get(f"{url}/3"))
            statuses[way] = status_of(f"{url}/99")
            workers.add(get(f"{url}/3"))
        process.terminate()
        process.communicate(timeout=60)
    assert (statuses, len(workers)) == (expected, 1)
    assert ended_runs(receiver) == [len(expected), 2 * len(expected)]


TASKS = """
import celery

app = celery.Celery(broker="filesystem://", backend="file://results")
app.conf.update(
    broker_transport_options={"data_folder_in": "queue", "data_folder_out": "queue", "polling_interval": 0.05},
    worker_enable_remote_control=False,
    worker_prefetch_multiplier=0,
)

@app.task
def plain(calls):
    return answer(calls)

@app.task
def converted(calls):
    return answer_or_fail(calls)
"""
CLIENT = """
    import tasks

    for task, calls in [("plain", 3), ("converted", 99), ("plain", 3), ("plain", 99), ("plain", 3)]:
        print(repr(getattr(tasks, task).delay(calls).get(timeout=60, interval=0.05, propagate=False)))
"""


def test_celery_fails_one_task(programs, receiver):
    (programs.folder / "tasks.py").write_text(AGENT + TASKS)
    for folder in ("queue", "results"):
        (programs.folder / folder).mkdir()
    command = [programs.bin / "opentelemetry-instrument", programs.bin / "celery", "--app=tasks", "worker"]
    command += ["--concurrency=1", "--without-mingle", "--without-gossip", "--without-heartbeat"]
    with programs.start(command, C_FORCE_ROOT=1, **LIMITS, **receiver.variables) as worker:
        results = programs.run(CLIENT, instrument=False).stdout.splitlines()
        worker.terminate()
        worker.communicate(timeout=60)
    message = "stopped by the limit model_calls=3 of OTEL_AGENT_LIMITS: 3 used"
    before, converted, between, plain, after = results
    assert (before == between == after, converted) == (True, f"RuntimeError({message!r})")
    assert message in plain
    assert ended_runs(receiver) == [2, 3]


POOLS = """
import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

if __name__ == "__main__":
    pool = multiprocessing.Pool(1)  # which would lose its worker to the stop itself
    before, looping, after = [pool.apply_async(answer_or_fail, [calls]) for calls in (3, 99, 3)]
    print(before.get(60) == after.get(60), looping.successful())
    pool.close()
    pool.join()
    for executor in (ProcessPoolExecutor, ThreadPoolExecutor):
        with executor(1) as pool:
            before, looping, after = [pool.submit(answer, calls) for calls in (3, 99, 3)]
            stop = looping.exception()
            print(type(stop).__name__, stop.limit, stop.used, before.result() == after.result())
"""


def test_a_pool_fails_one_future(programs, receiver):
    result = programs.run(AGENT + POOLS, **LIMITS, **receiver.variables)
    assert result.stdout.splitlines() == ["True False", *["LimitExceeded model_calls 3 True"] * 2]
    assert ended_runs(receiver) == [3, 6]


MCP_SERVER = """
from mcp.server.mcpserver import MCPServer

server = MCPServer("desk")
server.tool()(answer_or_fail)
server.run()
"""
MCP_CLIENT = """
    import asyncio, os
    from mcp import Client, StdioServerParameters, stdio_client

    async def main():
        server = StdioServerParameters(command="opentelemetry-instrument", args=["python", "server.py"], env=os.environ)
        async with Client(stdio_client(server)) as client:
            print([(await client.call_tool("answer_or_fail", {"calls": it})).is_error for it in ("3", "99", "3")])

    asyncio.run(main())
"""


def test_an_mcp_server_that_converts_the_stop_fails_one_call(programs):
    (programs.folder / "server.py").write_text(AGENT + MCP_SERVER)
    assert programs.run(MCP_CLIENT, instrument=False, **LIMITS).stdout == "[False, True, False]\n"
