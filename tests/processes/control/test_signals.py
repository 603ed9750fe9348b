"""A second process steers running agents."""

import shutil
import socket

import pytest

from agent_otel import audit
from agent_otel.store import open_store

from support.agents import PROGRAMS, SYNC, ps, registered, signal, start
from support.console import finish
from support.postgres import sql
from support.processes import ROOT, wait_for


def ticks(location, agent):
    with open_store(location, read_only=True) as store:
        return sum(it.calls for it in store.get_tool_stats(agent=agent))


def ticks_while_the_other_works(location):
    before = ticks(location, "two")
    wait_for(lambda: ticks(location, "two") > before + 20)
    return ticks(location, "one")


@pytest.mark.parametrize("source", PROGRAMS.values(), ids=PROGRAMS)
def test_pause_resume_direct_and_kill(programs, location, source):
    with start(programs, source, location, OTEL_AGENT_AUDIT="chain", OTEL_AGENT_CORRELATION_ID="c") as process:
        one = registered(programs, location)["one"]["id"]
        assert signal(programs, location, "pause", one[:6]) == ["taken"]
        paused_at = ticks_while_the_other_works(location)
        assert ticks_while_the_other_works(location) == paused_at
        agents = wait_for(lambda: (found := ps(programs, location))["one"]["cost_usd"] and found)
        assert (agents["one"]["state"], agents["two"]["state"]) == ("paused", "running")
        expected = {"host": socket.gethostname(), "input_tokens": 1_000_000, "session_id": "one", "pid": process.pid}
        assert expected.items() <= agents["one"].items()
        assert (agents["one"]["cost_usd"], 0 < agents["one"]["age_seconds"] < 600) == (pytest.approx(0.1506), True)

        assert signal(programs, location, "direct", one, "first; password=hunter2", wait=0.5) == ["waiting"]
        assert signal(programs, location, "resume", "one") == ["taken"]
        assert signal(programs, location, "direct", one, "second") == ["taken"]
        wait_for(lambda: ticks(location, "one") > paused_at)
        assert signal(programs, location, "pause", one) == signal(programs, location, "kill", one) == ["taken"]
        assert list(registered(programs, location, 1)) == ["two"]
        assert "kill was taken" in programs.cli("kill", "two", "--store", location, "--wait", 30).stdout
        assert process.stdout.read().splitlines() == [
            *("one first; password=hunter2", "one second", "one cleaned up", "one killed"),
            *("two cleaned up", "two killed"),
        ]
        finish(process)
    signals = ["pause", "resume", "direct", "direct", "pause", "kill"]
    with open_store(location) as store:
        events = store.events(type="signal", agent="one")
        assert ([it.name for it in events], {it.status for it in store.list_sessions()}) == (signals, {"cancelled"})
    assert "hunter2" not in str([events, sql(location, "SELECT * FROM agent_otel_signals")])
    audited = [entry for run in audit.show("c", programs.folder / "chain") for entry in run.entries]
    assert (
        [it["name"] for it in audited if it["type"] == "signal" and it["parent_id"] == one],
        ps(programs, location),
    ) == (signals, {})


def test_a_paused_agent_registers_in_a_store_that_was_deleted_and_can_be_resumed(programs, tmp_path):
    location = str(tmp_path / "kept" / "store")
    with start(programs, SYNC, location) as process:
        registered(programs, location)
        assert signal(programs, location, "pause", "one") == signal(programs, location, "pause", "two") == ["taken"]
        shutil.rmtree((tmp_path / "kept").rename(tmp_path / "gone"))
        wait_for(lambda: len(ps(programs, location)) == 2, seconds=10)  # sooner than the next beat
        assert {agent["state"] for agent in ps(programs, location).values()} == {"paused"}
        assert signal(programs, location, "resume", "one") == ["taken"]
        assert signal(programs, location, "direct", "one", "go on") == ["taken"]
        assert process.stdout.readline() == "one go on\n"


def test_one_that_is_killed_outright_turns_stale(programs, location):
    with start(programs, SYNC, location):
        registered(programs, location)
        wait_for(lambda: ticks(location, "one"))
    for seconds, state, status in ((15, "running", "running"), (31, "stale", "abandoned")):
        sql(location, f"UPDATE agent_otel_processes SET beat_us = beat_us - {seconds}000000")
        with open_store(location) as store:
            assert {it.status for it in store.list_sessions()} == {status}
        assert ps(programs, location)["one"]["state"] == state
    assert "is stale" in programs.cli("pause", "one", "--store", location, check=False).stderr


def test_connected_agents_get_each_others_turns(programs, location):
    with start(programs, SYNC, location) as process:
        registered(programs, location)
        signal(programs, location, "direct", "one", "turn before")
        assert signal(programs, location, "connect", "one", "two") == ["taken", "taken"]
        signal(programs, location, "direct", "one", "turn with password=hunter2")
        lines = [process.stdout.readline().strip() for _ in range(3)]
        assert (
            lines[2]
            == f"two one ({ps(programs, location)['one']['id']}) finished a turn: turn with password=[REDACTED]"
        )


def test_a_synchronous_entry_on_a_loop_takes_a_kill_and_leaves_a_pause(programs, tmp_path):
    source = """
        import asyncio, agent_otel as ao
        from opentelemetry import trace

        async def main():
            attributes = {"gen_ai.operation.name": "invoke_agent", "gen_ai.agent.name": "theirs"}
            with trace.get_tracer("framework").start_as_current_span("run", attributes=attributes):
                while True:
                    with ao.tool("tick"):
                        await asyncio.sleep(0.02)

        asyncio.run(main())
    """
    location = str(tmp_path / "store")
    with start(programs, source, location) as process:
        wait_for(lambda: ps(programs, location).get("theirs", {}).get("operation") == "tool tick")
        assert signal(programs, location, "pause", "theirs", wait=0.6) == ["waiting"]
        assert signal(programs, location, "kill", "theirs") == ["taken"]
        assert "Killed: agent" in process.stderr.read()
    with open_store(location) as store:
        assert [it.status for it in store.list_sessions()] == ["cancelled"]


def test_a_workflows_signals_reach_the_agent_within(programs, tmp_path):
    source = """
        import time, agent_otel as ao
        with ao.workflow("flow"), ao.agent("outer"), ao.agent("inner"):
            while True:
                time.sleep(0.02)
                [print(text, flush=True) for text in ao.checkpoint()]
    """
    location = str(tmp_path / "store")
    with start(programs, source, location) as process:
        registered(programs, location, 3)
        assert signal(programs, location, "direct", "outer", "not for inner", wait=0.6) == ["waiting"]
        assert signal(programs, location, "direct", "flow", "for all") == ["taken"]
        assert signal(programs, location, "pause", "outer") == ["taken"]
        states = {name: agent["state"] for name, agent in ps(programs, location).items()}
        assert states == {"flow": "running", "outer": "paused", "inner": "paused"}
        process.terminate()  # a paused program still exits
        assert process.stdout.read() == "for all\n"
    assert ps(programs, location) == {}


def test_the_example_uses_the_default_store_even_where_it_exports(programs, receiver):
    with programs.start(
        ROOT / "examples" / "steerable_agent.py", OTEL_AGENT_CONTROL=1, **receiver.variables
    ) as process:
        wait_for(lambda: "researcher" in programs.cli("ps", check=False).stdout)
        for arguments, cause in (
            (["pause", "nobody"], "no running agent is 'nobody'"),
            (["connect", "researcher", "researcher"], "two or more"),
            (["direct", "researcher", "x" * 20_000], "1 to 16,384 characters"),
        ):
            assert cause in programs.cli(*arguments, check=False).stderr
        programs.cli("kill", "researcher")
        assert process.stdout.read().endswith("killed\n")
        finish(process)
    assert receiver.total("mastra.agent.runs.ended", status="cancelled") == 1


def test_a_pause_holds_no_shared_thread_and_reaches_an_async_generator(programs, tmp_path):
    source = """
        import asyncio, agent_otel as ao

        @ao.tool
        async def stream():
            yield await asyncio.sleep(0.02)

        @ao.agent
        async def one():
            while True:
                await asyncio.gather(*(asyncio.to_thread(ao.checkpoint) for _ in range(40)))
                [_ async for _ in stream()]

        @ao.agent
        async def two():
            while True:
                await asyncio.to_thread(ao.tool("tick")(int))
                await asyncio.sleep(0.02)

        async def main():
            await asyncio.gather(one(), two())

        asyncio.run(main())
    """
    location = str(tmp_path / "store")
    with start(programs, source, location):
        registered(programs, location)
        assert signal(programs, location, "pause", "one") == ["taken"]
        assert ticks_while_the_other_works(location) == ticks_while_the_other_works(location)


def test_a_kill_reaches_tasks_that_outlive_the_agent_and_lets_a_task_group_clean_up(programs, tmp_path):
    source = """
        import asyncio, agent_otel as ao
        from opentelemetry import trace

        async def loop(wait):
            await wait()
            while True:
                await ao.tool("tick")(asyncio.sleep)(0.02)

        async def main():
            over = asyncio.Event()
            try:
                async with ao.agent("a"):
                    late = asyncio.create_task(loop(over.wait))
                    attributes = {"gen_ai.operation.name": "invoke_agent", "gen_ai.agent.name": "theirs"}
                    with trace.get_tracer("framework").start_as_current_span("run", attributes=attributes):
                        while not await ao.acheckpoint():
                            await asyncio.sleep(0.02)
                    try:
                        async with asyncio.TaskGroup() as tasks:
                            tasks.create_task(loop(lambda: asyncio.sleep(0)))
                    finally:
                        ao.tool("clean up")(print)("cleaned up")
            except* ao.Killed:
                over.set()
            await asyncio.sleep(1)
            print(type((await asyncio.gather(late, return_exceptions=True))[0]).__name__)

        asyncio.run(main())
    """
    location = str(tmp_path / "store")
    with start(programs, source, location) as process:
        registered(programs, location)
        assert (
            signal(programs, location, "direct", "a", "go on") == signal(programs, location, "kill", "a") == ["taken"]
        )
        assert process.communicate(timeout=30)[0] == "cleaned up\nKilled\n"


def test_a_turn_within_two_connected_agents_is_passed_on_once(programs, tmp_path):
    source = """
        import threading, time, agent_otel as ao

        def loop():
            while True:
                time.sleep(0.02)
                for text in ao.checkpoint():
                    with ao.turn(text) if text.startswith("turn") else ao.step("read"):
                        print(text.split()[0], text.split()[-1], flush=True)

        threading.Thread(target=ao.agent("listener")(loop)).start()
        ao.agent("outer")(ao.agent("inner")(loop))()
    """
    location = str(tmp_path / "store")
    with start(programs, source, location) as process:
        registered(programs, location, 3)
        signal(programs, location, "connect", "listener", "outer", "inner")
        for number in "12":
            signal(programs, location, "direct", "inner", f"turn {number}")
            assert [process.stdout.readline() for _ in "ab"] == [f"turn {number}\n", f"inner {number}\n"]
