"""`shutdown()` and `flush()`: what they leave behind, and calls from a signal handler."""

import json
import signal

import pytest

from support.processes import free_port
from support.prometheus import scraped_on

ROUNDS = """
    import atexit, gc, json, logging, os, signal, sys, threading
    from collections import Counter
    from opentelemetry import trace
    from opentelemetry.sdk.metrics import MeterProvider
    from opentelemetry.sdk.trace import TracerProvider

    fork_hooks, exit_functions = Counter(), []
    register_at_fork, register, unregister = os.register_at_fork, atexit.register, atexit.unregister

    def note_fork_hook(**hooks):
        fork_hooks[sys._getframe(1).f_globals["__name__"]] += 1
        register_at_fork(**hooks)

    def note_exit_function(function, *arguments):
        exit_functions.append(function)
        return register(function, *arguments)

    def forget_exit_function(function):
        exit_functions[:] = [kept for kept in exit_functions if kept != function]
        unregister(function)

    os.register_at_fork, atexit.register, atexit.unregister = note_fork_hook, note_exit_function, forget_exit_function
    import _signal
    import agent_otel as ao
    from agent_otel._runtime import health

    if os.environ.get("OWN_PROVIDER"):
        trace.set_tracer_provider(TracerProvider())
        for thread in threading.enumerate()[1:]:  # the SDK's resource detectors
            thread.join(10)

    def what_is_undone():
        events = logging.getLogger("agent_otel.events")
        own = trace.get_tracer_provider() if os.environ.get("OWN_PROVIDER") else None
        return repr([
            signal.signal, id(signal.signal), id(signal.getsignal), _signal.getsignal(signal.SIGTERM), dict(os.environ),
            events.level, events.propagate, health.levels(), gc.callbacks, threading.enumerate(),
            own and (own.sampler, own.id_generator, own._active_span_processor._span_processors),
        ])

    def what_must_not_grow():
        gc.collect()
        loggers = [logging.root, *logging.root.manager.loggerDict.values()]
        return {
            "descriptors": len(os.listdir("/dev/fd")),
            "exit functions": len(exit_functions),
            "logging hooks": sum(len(getattr(it, "filters", []) + getattr(it, "handlers", [])) for it in loggers),
            "meter providers": sum(type(it) is MeterProvider for it in gc.get_objects()),
        }

    before, handles, after = what_is_undone(), [], []
    for index in range(int(os.environ["ROUNDS"])):
        handles.append(ao.configure())
        with ao.agent("a"):
            ao.tool(abs)(1)
        assert handles[-1].flush(30) and health.levels()
        handles[-1].shutdown()
        for thread in threading.enumerate()[1:]:
            thread.join(10)
        assert what_is_undone() == before, (what_is_undone(), before)
        after.append(what_must_not_grow())
        if index == 0:
            first_hooks = fork_hooks.copy()
    ours = sum(count for module, count in fork_hooks.items() if module.startswith("agent_otel"))
    print(json.dumps([after[1], after[-1], ours, fork_hooks - first_hooks]))
"""


@pytest.mark.parametrize(("rounds", "own_provider"), [(20, ""), (3, "yes")], ids=["our providers", "its own provider"])
def test_rounds_of_configure_and_shutdown_leave_nothing_growing(programs, receiver, rounds, own_provider):
    variables = scraped_on(free_port(), programs) | receiver.variables
    variables |= {"OTEL_METRICS_EXPORTER": "otlp,prometheus", "OTEL_LOGS_EXPORTER": "otlp"}
    variables |= {"OTEL_AGENT_STORE": "store.db", "OTEL_AGENT_AUDIT": "chain", "OTEL_AGENT_LOG_LEVEL": "INFO"}
    variables |= {"OTEL_AGENT_CONTROL": "true", "OTEL_RESOURCE_ATTRIBUTES": "service.instance.id=pod"}
    result = programs.run(ROUNDS, instrument=False, ROUNDS=rounds, OWN_PROVIDER=own_provider, **variables)
    second, last, our_fork_hooks, later_fork_hooks = json.loads(result.stdout.splitlines()[-1])
    assert (last, our_fork_hooks) == (second, 1)
    # The SDK registers one for each meter provider. It does nothing once that has gone.
    assert later_fork_hooks == {"opentelemetry.sdk.metrics._internal": rounds - 1}
    assert len(receiver.spans) == (0 if own_provider else 2 * rounds)


def test_wrappers_that_another_library_has_wrapped_stay_and_are_used_again(programs):
    source = """
        import _signal, signal
        import agent_otel as ao

        telemetry, ours = ao.configure(), signal.signal
        signal.signal = theirs = lambda *arguments: ours(*arguments)
        for _ in range(2):
            telemetry.shutdown(), signal.signal(signal.SIGTERM, signal.SIG_DFL)
            print(signal.signal is theirs, callable(_signal.getsignal(signal.SIGTERM)))
            telemetry = ao.configure()
            signal.signal(signal.SIGTERM, signal.SIG_IGN), signal.signal(signal.SIGTERM, signal.SIG_DFL)
            print(signal.signal is theirs, callable(_signal.getsignal(signal.SIGTERM)))
    """
    assert programs.run(source, instrument=False).stdout == "True False\nTrue True\n" * 2


INTERRUPTED = """
    import os, signal, sys
    import agent_otel as ao

    def raise_within(module, function, number):
        def interrupt(frame, event, argument):
            where = (frame.f_globals["__name__"], frame.f_code.co_name)
            if event == "c_return" and where == (f"agent_otel.{module}", function):
                sys.setprofile(None), signal.raise_signal(number)

        sys.setprofile(interrupt)

    def on_signal(handler):
        signal.signal(signal.SIGUSR1, lambda *_: handler())
"""
LOCKED_PLACES = [("_runtime.lock", "run_locked"), ("_runtime.lock", "_run_queued"), ("_delivery.queue", "put")]
# Far beyond the time that a program is given, so a stall fails the test.
NO_DEADLINE = {"OTEL_AGENT_SHUTDOWN_TIMEOUT": 1000}


@pytest.mark.parametrize("place", LOCKED_PLACES, ids=lambda place: place[1])
class TestFromAHandlerThatInterruptedAHook:
    def run(self, programs, receiver, place, handler, number="SIGUSR1"):
        source = f"""
    telemetry = ao.configure()
    on_signal(lambda: {handler})
    for _ in range(10):
        ao.tool(abs)(1)
    raise_within(*{place}, signal.{number})
    ao.step(abs)(1)
    """
        return programs.run(INTERRUPTED + source, False, check=False, **NO_DEADLINE, **receiver.variables)

    def assert_ten_arrived(self, receiver):
        assert [span.name for span in receiver.spans].count("execute_tool abs") == 10
        assert (receiver.total("mastra.tool.calls.ended"), receiver.total("mastra.tool.duration.ms")) == (10, 10)

    def test_shutdown_delivers(self, programs, receiver, place):
        assert self.run(programs, receiver, place, "(telemetry.shutdown(), os._exit(7))").returncode == 7
        self.assert_ten_arrived(receiver)

    def test_sigterm_delivers(self, programs, receiver, place):
        assert self.run(programs, receiver, place, None, "SIGTERM").returncode == -signal.SIGTERM
        self.assert_ten_arrived(receiver)

    def test_flush_returns_and_the_hook_goes_on(self, programs, receiver, place):
        result = self.run(programs, receiver, place, "print(type(telemetry.flush(1000)))")
        assert (result.returncode, result.stdout, len(receiver.spans)) == (0, "<class 'bool'>\n", 11)
        self.assert_ten_arrived(receiver)
        assert receiver.total("mastra.step.runs.ended") == 1


@pytest.mark.parametrize(
    ("number", "handler", "exit_code"),
    [
        (signal.SIGUSR1, "(ao.configure().shutdown(), os._exit(7))", 7),
        (signal.SIGUSR1, "sys.exit(7)", 7),
        (signal.SIGTERM, None, -signal.SIGTERM),
    ],
    ids=["shutdown", "an exception", "SIGTERM"],
)
def test_a_handler_that_interrupts_shutdown_waits_for_it(programs, receiver, number, handler, exit_code):
    source = f"""
    telemetry = ao.configure()
    on_signal(lambda: {handler})
    ao.tool(abs)(1)
    telemetry.shutdown()
    """

    def signal_and_ask_for_a_retry(_signal, _message):
        receiver.answer = lambda *_: 200
        process.send_signal(number)
        return 503

    with programs.start(INTERRUPTED + source, False, **NO_DEADLINE, **receiver.variables) as process:
        receiver.answer = signal_and_ask_for_a_retry
        process.communicate(timeout=60)
    assert (process.returncode, len(receiver.spans), receiver.total("mastra.tool.calls.ended")) == (exit_code, 1, 1)


def test_a_handler_that_interrupts_configure_starts_no_second_installation(programs, receiver):
    source = """
    on_signal(lambda: print(ao.configure().flush(1000), ao.configure().shutdown()))
    raise_within("_delivery.outbox", "queue", signal.SIGUSR1)
    ao.configure()
    ao.tool(abs)(1)
    """
    result = programs.run(INTERRUPTED + source, False, **NO_DEADLINE, **receiver.variables)
    assert (result.stdout, result.stderr) == ("True None\n", "")
    assert (len(receiver.spans), receiver.total("mastra.tool.calls.ended")) == (1, 1)
