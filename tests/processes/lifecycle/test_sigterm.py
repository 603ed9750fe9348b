"""SIGTERM, sent to real processes."""

import signal
import sys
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


STUCK_IN_C = "__import__('hashlib').pbkdf2_hmac('sha256', b'', b'', 2**31 - 1)"  # no Python handler can run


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


@pytest.mark.parametrize("work", ["time.sleep(600)", "ao.step(abs)(1)", STUCK_IN_C])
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


def test_a_daemon_that_closes_every_descriptor_keeps_its_files_to_itself(programs, receiver):
    handler = "import os; os.closerange(3, 1024); files = [open(f'{index}.txt', 'w') for index in range(20)]"
    assert (terminated(programs, receiver, handler), len(receiver.spans)) == (-signal.SIGTERM, 2)
    assert {path.read_text() for path in programs.folder.glob("*.txt")} == {""}


def test_a_setting_turns_our_handler_off(programs, receiver):
    assert (terminated(programs, receiver, OTEL_AGENT_HANDLE_SIGTERM="false"), receiver.spans) == (-signal.SIGTERM, [])


GEVENT = "from gevent import monkey; monkey.patch_all(); ao.configure()"


@pytest.mark.parametrize("instrument", [True, False], ids=["patched after us", "patched before us"])
class TestUnderGevent:
    @pytest.mark.parametrize("work", ["time.sleep(600)", "pass"], ids=["idle", "busy"])
    def test_sigterm_flushes_and_kills(self, programs, receiver, instrument, work):
        assert terminated(programs, receiver, GEVENT, work, instrument) == -signal.SIGTERM
        assert [span.attributes["agent_otel.status"] for span in receiver.spans] == ["cancelled"] * 2

    def test_a_greenlet_that_can_be_neither_stopped_nor_left_dies_at_the_deadline(self, programs, receiver, instrument):
        work = "exec('while True: pass', {'__name__': 'logging'})"
        assert terminated(programs, receiver, GEVENT, work, instrument, OTEL_AGENT_SHUTDOWN_TIMEOUT="0.5") == -15


def test_a_signal_at_any_instruction_crashes_nothing(programs, receiver):
    source = """
        import os, subprocess, sys
        import agent_otel as ao

        storm = f"import os, time\\nfor _ in range(5000): os.kill({os.getpid()}, 15), time.sleep(0.0001)"
        os.getpid = lambda: 1  # which outlives the signal, so that one process can take thousands

        class Item:
            def __init__(self):
                self.parts = sorted([[1], [2]], key=lambda part: part)

        with subprocess.Popen([sys.executable, "-c", storm]) as sender:
            while sender.poll() is None:
                [Item() for _ in range(1000)]
        ao.tool(abs)(1)
    """
    assert (programs.run(source, **receiver.variables).stderr, len(receiver.spans)) == ("", 1)


def test_another_signal_does_not_end_the_process(programs, receiver):
    source = """
        import signal, time
        signal.signal(signal.SIGHUP, lambda *_: print("reloaded"))
        signal.raise_signal(signal.SIGHUP), time.sleep(0.5)
    """
    assert programs.run(source, **receiver.variables).stdout == "reloaded\n"


def test_no_signal_is_written_to_a_daemons_file_that_reuses_our_descriptor(programs, receiver):
    source = """
        import os, signal, time
        signal.signal(signal.SIGHUP, lambda *_: None)
        os.closerange(3, 1024), time.sleep(1)
        with open("data", "w") as file:
            for number in range(700, 710):
                os.dup2(file.fileno(), number)
            signal.raise_signal(signal.SIGHUP)
    """
    assert (programs.run(source, **receiver.variables).stderr, (programs.folder / "data").read_bytes()) == ("", b"")


def test_a_daemons_own_wakeup_descriptor_may_reuse_our_number(programs, receiver):
    source = """
        import os, signal, socket
        os.closerange(3, 1024)
        ear, bell = socket.socketpair()
        bell.setblocking(False), signal.set_wakeup_fd(os.dup2(bell.fileno(), 701))
        signal.signal(signal.SIGTERM, print)
        print(signal.set_wakeup_fd(-1))
    """
    assert programs.run(source, **receiver.variables).stdout == "701\n"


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
class TestAnEventLoopHearsItsOwnSignals:
    def test_and_sigterm_flushes_while_it_runs(self, programs, receiver, loop, instrument):
        then = f"ao.tool(abs)(1), print('ready', flush=True), await {loop}.sleep(600)"
        source = "import signal, agent_otel as ao" + textwrap.dedent(LOOPS[loop]).format(then=then)
        with programs.start(source, instrument, **receiver.variables) as process:
            process.stdout.readline(), process.terminate()
            assert process.communicate(timeout=60) == ("", "")
        assert (process.returncode, len(receiver.spans)) == (-signal.SIGTERM, 1)

    def test_and_sigterm_ends_a_c_call_after_it(self, programs, receiver, loop, instrument):
        before = textwrap.dedent(LOOPS[loop]).format(then="pass")
        assert terminated(programs, receiver, before, STUCK_IN_C, instrument) == -signal.SIGTERM
        assert len(receiver.spans) == 2


@pytest.mark.parametrize("is_handled_first", [True, False], ids=["the worker resets it", "the parent adds it later"])
def test_a_workers_sigterm_does_not_reach_its_parents_loop(programs, receiver, is_handled_first):
    source = f"""
        import asyncio, multiprocessing, signal, time
        import agent_otel as ao

        def work(ready):
            if {is_handled_first}:
                signal.signal(signal.SIGTERM, signal.SIG_DFL)
            ao.tool(abs)(1), ready.set(), time.sleep(600)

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


@pytest.mark.skipif(sys.version_info >= (3, 12), reason="asyncio itself clears the descriptor in every child")
def test_a_child_that_carries_on_its_parents_loop_keeps_its_signals(programs, receiver):
    source = """
        import os, signal, socket
        ear, bell = socket.socketpair()
        bell.setblocking(False), ear.settimeout(30), signal.signal(signal.SIGHUP, lambda *_: None)
        print(signal.set_wakeup_fd(bell.fileno()), flush=True)
        if os.fork() == 0:
            signal.raise_signal(signal.SIGHUP)
            print(ear.recv(1)[0], signal.set_wakeup_fd(-1) == bell.fileno(), signal.set_wakeup_fd(-1))
        else:
            os.wait()
    """
    assert programs.run(source, **receiver.variables).stdout == "-1\n1 True -1\n"
