"""gunicorn's workers, pushed and scraped."""

import os
import signal
import socket
import sys
import time

import pytest

from support.processes import free_port, is_listening, wait_for
from support.prometheus import Scrape, get, scraped_on

APPLICATION = """\
import os
import agent_otel as ao

ao.configure()

def app(environ, start_response):
    with ao.agent("a"):
        ao.gauge("worker_pid").set(os.getpid())
        if environ["PATH_INFO"] == "/hang":
            open("hanging", "w").write(str(os.getpid()))
            __import__("time").sleep(600)
    start_response("200 OK", [])
    return [b"ok"]
"""
LAUNCHES = {
    "launcher": (True, []),
    "launcher, preload": (True, ["--preload"]),
    "configure": (False, []),
    "configure, preload": (False, ["--preload"]),
}


def gunicorn(programs, launch, port, *options, **variables):
    (programs.folder / "application.py").write_text(APPLICATION)
    instrument, more = LAUNCHES[launch]
    command = [*([programs.bin / "opentelemetry-instrument"] if instrument else []), programs.bin / "gunicorn"]
    command += ["--bind", f"127.0.0.1:{port}", "--log-level", "warning", *more, *options, "application:app"]
    return programs.start(command, **variables)


def stop(process):
    process.terminate()
    _, errors = process.communicate(timeout=60)
    assert (
        process.returncode,
        [line for line in errors.splitlines() if "agent-otel: " in line or "Traceback" in line],
    ) == (0, [])


@pytest.mark.parametrize("launch", LAUNCHES)
def test_gunicorns_recycled_workers_push_everything(programs, receiver, launch):
    port = free_port()
    with gunicorn(programs, launch, port, "--workers=4", "--max-requests=5", **receiver.variables) as server:
        wait_for(lambda: is_listening(port))
        assert [get(f"http://127.0.0.1:{port}/") for _ in range(40)] == ["ok"] * 40
        stop(server)
    assert (
        len(receiver.spans),
        receiver.total("mastra.agent.runs.ended"),
        receiver.total("mastra.agent.duration.ms"),
    ) == (40,) * 3
    assert len({span.resource["service.instance.id"] for span in receiver.spans}) >= 8


@pytest.mark.skipif((3, 12) <= sys.version_info < (3, 12, 3), reason="gevent cannot start its resolver at exit")
@pytest.mark.parametrize("launch", ["launcher", "configure"])
def test_gevent_workers_push_everything(programs, receiver, launch):
    port = free_port()
    with gunicorn(programs, launch, port, "--worker-class=gevent", **receiver.variables) as server:
        wait_for(lambda: is_listening(port))
        assert [get(f"http://127.0.0.1:{port}/") for _ in range(20)] == ["ok"] * 20
        server.terminate()
        server.communicate(timeout=60)
    assert (server.returncode, len(receiver.spans), receiver.total("mastra.agent.runs.ended")) == (0, 20, 20)


def test_gevent_workers_are_scraped_and_exit_without_a_crash(programs):
    port, metrics_port = free_port(), free_port()
    options = ("--worker-class=gevent", "--workers=6")
    with gunicorn(programs, "launcher", port, *options, **scraped_on(metrics_port, programs)) as server:
        wait_for(lambda: is_listening(port))
        assert [get(f"http://127.0.0.1:{port}/") for _ in range(20)] == ["ok"] * 20
        wait_for(lambda: Scrape(metrics_port).total("mastra_agent_runs_ended_total") == 20)
        time.sleep(3)  # each worker's thread tries for the port, and so comes to wait inside gevent
        server.terminate()
        _, errors = server.communicate(timeout=60)
    assert (server.returncode, "was sent SIG" in errors) == (0, False), errors


@pytest.mark.parametrize(("launch", "workers"), [*((launch, 4) for launch in LAUNCHES), ("configure", 1)])
def test_one_scrape_sums_gunicorns_workers_and_a_restart_starts_from_zero(programs, launch, workers):
    port, metrics_port = free_port(), free_port()
    for requests in (24, 3):
        seen = []

        def runs(seen=seen):
            seen.append(Scrape(metrics_port).total("mastra_agent_runs_ended_total"))
            return seen[-1]

        options = (f"--workers={workers}", "--max-requests=5")
        with gunicorn(programs, launch, port, *options, **scraped_on(metrics_port, programs)) as server:
            wait_for(lambda: is_listening(port))
            for _ in range(requests):
                get(f"http://127.0.0.1:{port}/")
                wait_for(lambda: runs() >= 0)
            wait_for(lambda: runs() == requests)  # noqa: B023
            scrape = wait_for(lambda: Scrape(metrics_port))
            stop(server)
        assert (seen, scrape.total("mastra_agent_duration_ms_count")) == (sorted(seen), requests)
        gauges = scrape.series("worker_pid")
        assert all(int(gauge.labels["worker"]) == gauge.value for gauge in gauges)
        assert requests > 5 or gauges


def test_what_a_killed_worker_was_running_ends_as_abandoned(programs):
    port, metrics_port = free_port(), free_port()
    with gunicorn(programs, "launcher", port, "--workers=2", **scraped_on(metrics_port, programs)) as server:
        wait_for(lambda: is_listening(port))
        with socket.create_connection(("127.0.0.1", port)) as connection:
            connection.sendall(b"GET /hang HTTP/1.0\r\n\r\n")
            wait_for(lambda: Scrape(metrics_port).total("mastra_agent_runs_started_total") == 1)
            os.kill(int((programs.folder / "hanging").read_text()), signal.SIGKILL)
            wait_for(lambda: Scrape(metrics_port).total("mastra_agent_runs_ended_total", status="abandoned") == 1)
        assert Scrape(metrics_port).total("mastra_agent_runs_ended_total") == 1
        stop(server)
