"""`multiprocessing` workers and forked children, pushed and scraped."""

import threading
from collections import Counter

import pytest

from support.processes import free_port
from support.prometheus import Scrape, scraped_on

WORKERS = """
    import multiprocessing, sys
    import agent_otel as ao

    def work(count):
        for _ in range(count):
            with ao.agent("a"), ao.model("gpt-4o") as call:
                call.usage(input=10)
                ao.counter("jobs").add(1)

    if __name__ == "__main__":
        work(10)
        {before}
        context = multiprocessing.get_context("{method}")
        {start}
"""
PROCESSES = """
        workers = [context.Process(target=work, args=(25,)) for _ in range(4)]
        [worker.start() for worker in workers], [worker.join() for worker in workers]
        assert {worker.exitcode for worker in workers} == {0}
"""
POOL = """
        with context.Pool(4) as pool:  # leaving this block terminates the workers
            pool.map(work, [25] * 4)
"""


def assert_110_runs(receiver):
    names = ("mastra.agent.runs.started", "mastra.agent.runs.ended", "mastra.agent.duration.ms", "jobs")
    assert [receiver.total(name) for name in names] == [110] * 4
    assert receiver.total("mastra.model.input.tokens") == 1100
    assert len({span.span_id for span in receiver.spans}) == 220


@pytest.mark.parametrize("method", ["fork", "spawn", "forkserver"])
@pytest.mark.parametrize("start", [PROCESSES, POOL], ids=["processes", "pool"])
def test_each_process_flushes_its_own_and_repeats_nothing(programs, any_receiver, method, start):
    source = WORKERS.format(method=method, start=start, before="ao.configure().flush()")
    programs.run(source, OTEL_RESOURCE_ATTRIBUTES="service.instance.id=pod", **any_receiver.variables)
    assert_110_runs(any_receiver)
    by_instance = Counter(span.resource["service.instance.id"] for span in any_receiver.spans)
    assert (by_instance["pod"], len(any_receiver.spans)) == (20, 220)
    assert start == POOL or len(by_instance) == 5


def test_a_worker_that_is_terminated_as_it_starts_still_dies(programs):
    source = """
        import multiprocessing, signal, time
        for index in range(30):
            worker = multiprocessing.get_context("fork").Process(target=time.sleep, args=(600,))
            worker.start(), time.sleep(index / 5000), worker.terminate(), worker.join()
            assert worker.exitcode == -signal.SIGTERM
    """
    assert programs.run(source).stderr == ""


@pytest.mark.parametrize("instrument", [True, False], ids=["launcher", "configure"])
@pytest.mark.parametrize("method", ["fork", "spawn", "forkserver"])
def test_a_worker_keeps_the_default_disposition_until_its_first_span(programs, receiver, method, instrument):
    source = f"""
        import multiprocessing, time
        from opentelemetry import trace
        import agent_otel as ao

        ao.configure()

        def busy_in_c(pipe):
            pipe.send("ready"), sum(range(10**13))  # no Python handler can run

        def make_a_span(pipe):
            ao.tool(abs)(1)
            pipe.send(len(trace.get_tracer_provider()._active_span_processor._span_processors))
            while True:
                time.sleep(0.01)

        if __name__ == "__main__":
            ao.tool(abs)(1)
            for work in (busy_in_c, make_a_span):
                ours, theirs = multiprocessing.Pipe()
                worker = multiprocessing.get_context("{method}").Process(target=work, args=[theirs])
                worker.start(), print(ours.recv()), time.sleep(0.05), worker.terminate(), worker.join(30)
                print(worker.exitcode), worker.kill()
    """
    result = programs.run(source, instrument, **receiver.variables)
    assert result.stdout.split() == ["ready", "-15", "2", "-15"]  # the pipeline and the exporters, as in the parent
    assert (len(receiver.spans), receiver.total("mastra.tool.calls.ended")) == (2, 2)


@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_a_workers_thread_that_outlives_its_target_is_counted(programs, receiver, method):
    start = "context.Process(target=later).start()"
    later = "def later():\n        __import__('threading').Timer(0.3, work, (100,)).start()\n\n    def work"
    programs.run(WORKERS.format(method=method, start=start, before="").replace("def work", later), **receiver.variables)
    assert_110_runs(receiver)


def test_a_fork_in_the_middle_of_an_export(programs, any_receiver):
    children_have_sent = threading.Event()

    def hold_the_parents_request(signal, message):
        if signal == "traces" and len(any_receiver.attempts) == 1:
            (programs.folder / "exporting").touch()
            children_have_sent.wait(8)
        elif len(any_receiver.spans) >= 150:
            children_have_sent.set()
        return 200

    any_receiver.answer = hold_the_parents_request
    before = "while not __import__('os').path.exists('exporting'): pass"
    source = WORKERS.format(method="fork", start=PROCESSES, before=before)
    programs.run(source, OTEL_BSP_SCHEDULE_DELAY=200, OTEL_AGENT_SHUTDOWN_TIMEOUT=20, **any_receiver.variables)
    assert_110_runs(any_receiver)


def test_forks_while_other_threads_record_and_collect(programs, receiver):
    source = """
        import multiprocessing, threading
        import agent_otel as ao

        def busy():
            while True:
                ao.step(abs)(1)

        threading.Thread(target=busy, daemon=True).start()
        for _ in range(20):
            child = multiprocessing.get_context("fork").Process(target=ao.tool(abs), args=(1,))
            child.start(), child.join()
    """
    programs.run(source, OTEL_METRIC_EXPORT_INTERVAL=5, OTEL_TRACES_EXPORTER="none", **receiver.variables)
    assert receiver.total("mastra.tool.calls.ended") == 20


def test_a_child_forked_inside_a_run_keeps_its_labels_and_leaves_the_run_to_the_parent(programs, receiver):
    source = """
        import os, sys
        import agent_otel as ao

        with ao.agent("a"):
            if os.fork() == 0:
                ao.tool(abs)(1)
                sys.exit()
            os.wait()
    """
    programs.run(source, **receiver.variables)
    assert sorted(span.name for span in receiver.spans) == ["execute_tool abs", "invoke_agent a"]
    assert (receiver.total("mastra.agent.runs.ended"), receiver.total("mastra.tool.calls.ended", agent="a")) == (1, 1)


@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_histograms_merge_only_where_their_bounds_agree(programs, beside_distro, method):
    source = f"""
        import multiprocessing
        import agent_otel as ao

        def work(bound):
            ao.histogram("size", [bound]).record(1)

        if __name__ == "__main__":
            for bound in (5, 5, 7):
                worker = multiprocessing.get_context("{method}").Process(target=work, args=(bound,))
                worker.start(), worker.join()
            print("done", flush=True)
            input()
    """
    port = free_port()
    with programs.start(source, OTEL_TRACES_EXPORTER="none", **scraped_on(port, programs), **beside_distro) as process:
        process.stdout.readline()
        scrape = Scrape(port)
        assert "agent-otel: " not in process.communicate("\n")[1]
    assert [(it.labels, it.value) for it in scrape.series("size_count")] == [({}, 2), ({"bounds": "7"}, 1)]


def test_a_port_that_another_program_holds_is_one_line(programs, receiver):
    (line,) = programs.run("pass", **scraped_on(receiver.port, programs)).stderr.splitlines()
    assert f"127.0.0.1:{receiver.port}" in line
