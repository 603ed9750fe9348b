"""A fork at an awkward moment: the child must not hang, nor the parent stall."""

import signal

import pytest

from agent_otel import audit

from support.processes import free_port
from support.prometheus import scraped_on


@pytest.mark.parametrize(
    "variables",
    [
        {"OTEL_AGENT_LOG_LEVEL": "INFO", "OTEL_AGENT_STORE": "none"},
        {"OTEL_TRACES_EXPORTER": "console", "OTEL_BSP_SCHEDULE_DELAY": 10},
        {"OTEL_AGENT_AUDIT": "program1.py/chain", "OTEL_AGENT_STORE": "none"},
    ],
    ids=["the JSON log", "the console exporter", "a warning"],
)
def test_a_child_can_write_to_a_stream_that_our_thread_was_writing_to(programs, variables):
    source = """
        import io, os, signal, sys, threading, time

        writing = threading.Event()

        class Slow(io.FileIO):
            def write(self, data):
                if not writing.is_set() and threading.current_thread() is not threading.main_thread():
                    writing.set(), time.sleep(0.1)
                return super().write(data)

        sys.stdout = sys.stderr = io.TextIOWrapper(io.BufferedWriter(Slow(1, "w")), line_buffering=True)
        import agent_otel as ao

        ao.configure()
        ao.tool(abs)(1)
        writing.wait()
        if os.fork() == 0:
            signal.alarm(10)
            print("from the child")
            os._exit(0)
        os.wait()
    """
    result = programs.run(source, instrument=False, OTEL_AGENT_SHUTDOWN_TIMEOUT=1, **variables)
    assert "from the child" in result.stdout


HELPERS = """
    import logging, os, signal, sys, threading, time
    import agent_otel as ao

    def fork():
        if os.fork() == 0:
            os._exit(0)
        os.wait()

    def has_to_wait(work):
        called = set()
        sys.setprofile(lambda frame, *_: called.add(frame.f_code)), work(), sys.setprofile(None)
        return threading.Condition.wait.__code__ in called
"""
STUCK_WRITE = """
    writing, released = threading.Event(), threading.Event()

    class Stuck(logging.Handler):
        def handle(self, record):
            writing.set(), released.wait(), print(record.getMessage(), flush=True)

    logging.getLogger("agent_otel.events").addHandler(Stuck())
    ao.tool(abs)(1)
    writing.wait()
"""
STUCK_PRICES = """
    loading, released = threading.Event(), threading.Event()

    def stick(event, arguments):
        if event == "import" and arguments[0].startswith("genai_prices"):
            loading.set(), released.wait()

    sys.addaudithook(stick)
    with ao.model("gpt-4o") as call:
        call.usage(input=1)
    loading.wait()
"""


@pytest.mark.parametrize("stuck", [STUCK_WRITE, STUCK_PRICES], ids=["a write", "the prices"])
def test_stuck_work_holds_up_one_fork_only(programs, receiver, stuck):
    source = f"{HELPERS}{stuck}    print([has_to_wait(fork) for _ in range(3)]), released.set()"
    level = "INFO" if stuck is STUCK_WRITE else "ERROR"
    result = programs.run(source, OTEL_AGENT_LOG_LEVEL=level, **receiver.variables)
    assert result.stdout.splitlines()[0] == "[True, False, False]"


def test_a_warning_does_not_wait_for_another_threads_fork(programs):
    source = """
    def warn_on_a_thread():
        thread = threading.Thread(target=lambda: print(has_to_wait(lambda: ao.agent("a", audit="bogus"))))
        thread.start(), thread.join()

    os.register_at_fork(before=warn_on_a_thread)  # first, so that it runs after ours
    ao.configure()
    fork()
    """
    result = programs.run(HELPERS + source, instrument=False)
    assert (result.stdout, "bogus" in result.stderr) == ("False\n", True)


def test_other_threads_record_while_a_fork_waits_for_sqlite(programs):
    source = """
    import sqlite3

    writing, recorded = threading.Event(), threading.Event()

    class Stuck(sqlite3.Connection):
        def execute(self, sql, *parameters):
            if sql == "COMMIT" and not writing.is_set():
                writing.set(), print(recorded.wait(20))
            return super().execute(sql, *parameters)

    def is_waiting_for_sqlite():
        frame = sys._current_frames()[threading.main_thread().ident]
        return frame.f_globals["__name__"] == "agent_otel._db.sqlite"

    def record():
        while not is_waiting_for_sqlite():
            time.sleep(0.01)
        ao.tool(abs)(1), recorded.set()

    connect = sqlite3.connect
    sqlite3.connect = lambda *arguments, **options: connect(*arguments, factory=Stuck, **options)
    ao.configure()
    ao.tool(abs)(1), writing.wait()
    threading.Thread(target=record).start()
    fork()
    """
    assert programs.run(HELPERS + source, instrument=False).stdout == "True\n"


def test_sigterm_while_a_fork_waits_loses_no_line(programs):
    source = """
    def terminate():
        os.kill(os.getpid(), signal.SIGTERM), time.sleep(0.05), released.set()

    for _ in range(9):
        ao.tool(abs)(1)
    threading.Timer(0.1, terminate).start()
    fork(), time.sleep(600)
    """
    variables = {"OTEL_AGENT_LOG_LEVEL": "INFO", "OTEL_AGENT_STORE": "none"}
    result = programs.run(HELPERS + STUCK_WRITE + source, check=False, **variables)
    assert (result.returncode, len(result.stdout.splitlines())) == (-signal.SIGTERM, 20)


def test_a_child_has_the_prices_whose_loading_began_as_it_was_forked(programs, receiver):
    source = """
        import os, sys
        import agent_otel as ao

        def call_a_model():
            with ao.model("gpt-4o") as call:
                call.usage(input=1_000_000)

        os.register_at_fork(before=call_a_model)  # as another thread might, at that moment
        if os.fork() == 0:
            call_a_model()
            sys.exit()
        os.wait()
    """
    programs.run(source, **receiver.variables)
    assert [point.as_double for point in receiver.points("mastra.model.cost.usd")] == [2.5, 2.5]


SPY_ON_IMPORTS = """
    import sys, threading

    class Spy:
        def find_spec(name, path, target=None):
            if threading.current_thread().name not in ("MainThread", "agent-otel prices"):  # a fork waits for prices
                print("imported", name, "on", threading.current_thread().name)

    sys.meta_path.insert(0, Spy)
    import agent_otel as ao

    telemetry = ao.configure()
    with ao.session("s"), ao.agent("a"), ao.model("gpt-4o") as call:
        call.usage(input=10)
        ao.decision("retry?", chosen="no")
    assert telemetry.flush(30)
"""


def imports_by_our_threads(programs, source=SPY_ON_IMPORTS, **variables):
    """A child that was forked during one would wait for that module's lock for ever, in the application's code too."""
    lines = programs.run(source, instrument=False, **variables).stdout.splitlines()
    return [line for line in lines if line.startswith("imported ")]


def test_our_threads_import_nothing_to_push(programs, any_receiver):
    retry = (503, {"Retry-After": "Wed, 21 Oct 2015 07:28:00 GMT"}, b"")
    any_receiver.answer = lambda signal, message: retry if len(any_receiver.attempts) == 1 else 200
    variables = {f"OTEL_{signal}_EXPORTER": "otlp,console" for signal in ("TRACES", "METRICS", "LOGS")}
    variables |= {"OTEL_AGENT_LOG_LEVEL": "INFO", "OTEL_EXPORTER_OTLP_COMPRESSION": "gzip", **any_receiver.variables}
    assert imports_by_our_threads(programs, **variables) == []
    assert {request.signal for request in any_receiver.requests} == {"traces", "metrics", "logs"}


def test_our_threads_import_nothing_to_be_scraped(programs):
    port = free_port()
    scrape = f"    assert b'runs_ended' in urlopen('http://127.0.0.1:{port}/metrics').read()"
    source = f"    from urllib.request import urlopen{SPY_ON_IMPORTS}{scrape}"
    assert imports_by_our_threads(programs, source, OTEL_TRACES_EXPORTER="none", **scraped_on(port, programs)) == []


def test_our_threads_import_nothing_to_store_audit_and_take_signals(programs, location, tmp_path):
    audit.keygen(tmp_path / "key")
    chain = location if "://" in location else "chain"
    variables = {"OTEL_AGENT_STORE": location, "OTEL_AGENT_AUDIT": chain, "OTEL_AGENT_AUDIT_KEY": "key"}
    assert imports_by_our_threads(programs, OTEL_AGENT_CONTROL="true", **variables) == []
