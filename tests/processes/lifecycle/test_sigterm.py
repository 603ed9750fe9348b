"""SIGTERM, sent to real processes."""

import signal
import textwrap
import time

import pytest

BUSY = """
    import signal, sys, time
    import agent_otel as ao
    {handler}
    with ao.agent("a"), ao.tool("t"):
        print("ready", flush=True)
        while True:
            {work}
"""


def terminated(programs, receiver, handler="", work="time.sleep(0.01)", instrument=True, **variables):
    source = textwrap.dedent(BUSY).format(handler=handler, work=work)
    with programs.start(source, instrument, **receiver.variables, **variables) as process:
        process.stdout.readline()
        time.sleep(0.1)
        process.terminate()
        _, errors = process.communicate(timeout=60)
    assert "internal error" not in errors
    assert "BlockingSwitchOutError" not in errors
    return process.returncode


@pytest.mark.parametrize("work", ["time.sleep(600)", "ao.step(abs)(1)"])
def test_sigterm_cancels_open_spans_flushes_and_still_kills(programs, receiver, beside_distro, work):
    assert terminated(programs, receiver, work=work, **beside_distro) == -signal.SIGTERM
    statuses = {
        span.name: span.attributes.get("agent_otel.status") for span in receiver.spans if "step" not in span.name
    }
    assert statuses == {"execute_tool t": "cancelled", "invoke_agent a": "cancelled"}
    assert receiver.total("mastra.agent.runs.ended", status="cancelled") == 1
    assert receiver.total("mastra.step.runs.started") == receiver.total("mastra.step.runs.ended")


def test_an_applications_own_handler_is_untouched_and_finds_the_default_before_it(programs, receiver):
    handler = "before = signal.signal(signal.SIGTERM, lambda *_: sys.exit(7 if before is signal.SIG_DFL else 8))"
    assert (terminated(programs, receiver, handler), len(receiver.spans)) == (7, 2)


def test_a_server_that_puts_the_default_back_and_dies_by_it_still_flushes(programs, receiver):
    handler = "before = signal.signal(15, lambda *_: (signal.signal(15, before), signal.raise_signal(15)))"
    assert (terminated(programs, receiver, handler), len(receiver.spans)) == (-signal.SIGTERM, 2)


def test_a_second_signal_does_not_cut_the_flush_short(programs, receiver):
    source = textwrap.dedent(BUSY).format(handler="", work="time.sleep(0.01)")
    with programs.start(source, **receiver.variables) as process:
        receiver.answer = lambda *_: process.terminate() or 200
        process.stdout.readline(), process.terminate(), process.communicate(timeout=60)
    assert (process.returncode, len(receiver.spans)) == (-signal.SIGTERM, 2)
    assert receiver.total("mastra.agent.runs.ended", status="cancelled") == 1


def test_a_silent_receiver_does_not_keep_the_process_alive(programs, receiver):
    receiver.answer = lambda *_: None
    assert terminated(programs, receiver, OTEL_AGENT_SHUTDOWN_TIMEOUT="0.5") == -signal.SIGTERM
    assert receiver.attempts


@pytest.mark.parametrize("call", ["configure", "configure().shutdown"])
def test_sigterm_still_kills_after_a_call_on_another_thread(programs, receiver, call):
    handler = f"import threading; thread = threading.Thread(target=ao.{call}); thread.start(); thread.join()"
    assert terminated(programs, receiver, handler, instrument=False) == -signal.SIGTERM
    assert len(receiver.spans) == {"configure": 2, "configure().shutdown": 0}[call]


def test_a_setting_turns_our_handler_off(programs, receiver):
    assert (terminated(programs, receiver, OTEL_AGENT_HANDLE_SIGTERM="false"), receiver.spans) == (-signal.SIGTERM, [])


GEVENT = "from gevent import monkey; monkey.patch_all(); ao.configure()"


@pytest.mark.parametrize("instrument", [True, False], ids=["patched after us", "patched before us"])
@pytest.mark.parametrize("work", ["time.sleep(600)", "pass"], ids=["idle", "busy"])
def test_sigterm_flushes_and_kills_under_gevent(programs, receiver, instrument, work):
    assert terminated(programs, receiver, GEVENT, work, instrument) == -signal.SIGTERM
    assert [span.attributes["agent_otel.status"] for span in receiver.spans] == ["cancelled"] * 2


def test_as_pid_1_each_signal_flushes_and_none_kills(programs, receiver):
    source = """
        import os, signal, subprocess, sys
        import agent_otel as ao

        storm = f"import os, time\\nfor _ in range(2000): os.kill({os.getpid()}, 15), time.sleep(0.0001)"
        os.getpid = lambda: 1
        calls = 0
        with subprocess.Popen([sys.executable, "-c", storm]) as sender:
            while sender.poll() is None and calls < 4000:
                calls += ao.tool(abs)(1)
        signal.raise_signal(signal.SIGTERM)
        print(calls, flush=True), os._exit(0)
    """
    result = programs.run(source, **receiver.variables)
    assert (result.stderr, len(receiver.spans)) == ("", int(result.stdout))
    assert receiver.total("mastra.tool.calls.ended") == int(result.stdout)


LOOPS = {
    "asyncio": """
        import asyncio
        async def main():
            heard = asyncio.Event()
            asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, heard.set)
            ao.configure(), signal.raise_signal(signal.SIGHUP)
            await heard.wait()
            {then}
        asyncio.run(main())
    """,
    "trio": """
        import trio
        async def main():
            with trio.open_signal_receiver(signal.SIGHUP) as signals:
                ao.configure(), signal.raise_signal(signal.SIGHUP)
                await anext(signals)
                {then}
        trio.run(main)
    """,
}


@pytest.mark.parametrize("loop", LOOPS)
@pytest.mark.parametrize("instrument", [True, False], ids=["before the loop", "in the loop"])
def test_an_event_loop_hears_its_own_signals_and_sigterm_flushes(programs, receiver, loop, instrument):
    then = f"ao.tool(abs)(1), print('ready', flush=True), await {loop}.sleep(600)"
    source = "import signal, agent_otel as ao" + textwrap.dedent(LOOPS[loop]).format(then=then)
    with programs.start(source, instrument, **receiver.variables) as process:
        process.stdout.readline(), process.terminate()
        assert process.communicate(timeout=60) == ("", "")
    assert (process.returncode, len(receiver.spans)) == (-signal.SIGTERM, 1)


@pytest.mark.parametrize("is_handled_first", [True, False], ids=["the worker resets it", "the parent adds it later"])
def test_a_workers_sigterm_does_not_reach_its_parents_loop(programs, receiver, is_handled_first):
    source = f"""
        import asyncio, multiprocessing, signal, time
        import agent_otel as ao

        def work(ready):
            if {is_handled_first}:
                signal.signal(signal.SIGTERM, signal.SIG_DFL)
            ao.tool(abs)(1), ready.set()
            while True:
                time.sleep(0.01)

        async def main():
            loop, context = asyncio.get_running_loop(), multiprocessing.get_context("fork")
            loop.add_signal_handler(signal.SIGTERM if {is_handled_first} else signal.SIGHUP, print, "stopping")
            worker = context.Process(target=work, args=[ready := context.Event()])
            worker.start(), ready.wait()
            loop.add_signal_handler(signal.SIGTERM, print, "stopping")
            worker.terminate(), worker.join(), await asyncio.sleep(0.2)
            print(worker.exitcode)

        asyncio.run(main())
    """
    assert (programs.run(source, **receiver.variables).stdout, len(receiver.spans)) == ("-15\n", 1)
