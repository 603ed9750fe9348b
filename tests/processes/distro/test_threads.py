"""Whose job a thread's work is. Each job is an agent that is named after the tenant that gave it."""

import pytest

START = """
    import asyncio, collections, contextvars, functools, queue, threading, time
    from concurrent.futures import ThreadPoolExecutor
    import agent_otel as ao

    before = vars(queue.Queue)["get"], vars(queue.Queue)["put"], vars(threading.Thread)["start"]
    telemetry = ao.configure()
    done = threading.Semaphore(0)

    def job(name):
        with ao.agent(name):
            pass
        done.release()

    def request(team):
        return ao.session(f"chat of {team}", team=team)(ao.workflow(f"request of {team}")(lambda work: work()))

    def start(target, *args):
        threading.Thread(target=target, args=args, daemon=True).start()
"""
WORKERS = """
    def forever(jobs):
        while True:
            job(jobs.get())

    def until_none(jobs):
        for name in iter(jobs.get, None):
            job(name)

    def indirect(take):
        while name := take():
            job(name)

    def polling(jobs, stop=threading.Event()):
        while not stop.wait(0.001):
            if jobs:
                job(jobs.popleft())

    class Worker(threading.Thread):
        def __init__(self, jobs):
            super().__init__(daemon=True)
            self.jobs = jobs

        def run(self):
            self.serve()

        def serve(self):
            while name := self.jobs.get(timeout=60):
                job(name)

    workers = {
        "forever": (queue.Queue(), lambda jobs: start(forever, jobs)),
        "simple": (queue.SimpleQueue(), lambda jobs: start(until_none, jobs)),
        "lifo": (queue.LifoQueue(), lambda jobs: start(functools.partial(until_none, jobs))),
        "lambda": (queue.SimpleQueue(), lambda jobs: start(lambda: until_none(jobs))),
        "indirect": (queue.PriorityQueue(), lambda jobs: start(indirect, lambda: jobs.get())),
        "decorated": (queue.Queue(), lambda jobs: start(ao.step(until_none), jobs)),
        "copied": (queue.Queue(), lambda jobs: start(contextvars.copy_context().run, until_none, jobs)),
        "helper": (queue.SimpleQueue(), lambda jobs: start(indirect, lambda: jobs.get())),
        "polling": (collections.deque(), lambda jobs: start(polling, jobs)),
        "subclass": (queue.SimpleQueue(), lambda jobs: Worker(jobs).start()),
    }

    def submit(team):
        for kind, (jobs, _) in workers.items():
            (getattr(jobs, "put", None) or jobs.append)(f"{kind} {team}")
            done.acquire()

    def first():
        for jobs, begin in workers.values():
            begin(jobs)
        submit("acme")
        contextvars.Context().run(request("globex"), lambda: submit("globex"))  # while the first is still open

    request("acme")(first)
    submit("nobody")
"""
POOLS = """
    from multiprocessing.pool import ThreadPool

    pool, executor, loop = request("acme")(lambda: (ThreadPool(1), ThreadPoolExecutor(1), asyncio.new_event_loop()))
    request("acme")(lambda: (start(loop.run_forever), executor.submit(int).result()))

    def submit():
        pool.apply(job, ("apply",))
        pool.apply_async(func=str, args=("callback",), callback=job).get()
        pool.apply_async(int, ("x",), {}, None, lambda error: job("error_callback")).wait()
        pool.map(job, ["map"]), pool.map_async(job, ["map_async"]).get()
        pool.starmap(job, [["starmap"]]), pool.starmap_async(job, [["starmap_async"]]).get()
        list(pool.imap(job, ["imap"])), list(pool.imap_unordered(job, ["imap_unordered"]))
        executor.submit(job, "executor").result()
        asyncio.run_coroutine_threadsafe(asyncio.to_thread(job, "to_thread"), loop).result()

    request("globex")(submit)
    pool.apply(job, ("nobody",))
    pool.close()
"""
ONE_OFFS = """
    import urllib3

    ended, connections, results = threading.Event(), urllib3.HTTPConnectionPool("localhost"), queue.SimpleQueue()

    def several():
        ended.wait()
        for name in ("first", "second"):
            connections._put_conn(connections._get_conn())  # a pool of connections is a queue too
            results.put(name)
            job(name)

    class Once(threading.Thread):
        def run(self):
            ended.wait()
            job("subclass")

    def drain(jobs):
        while True:
            job(jobs.get())

    def begin():
        start(several), Once().start()
        threading.Timer(0.01, job, ["timer"]).start()
        own = queue.Queue()
        start(drain, own), own.put("fanned out")

    request("acme")(begin)
    request("globex")(lambda: (ended.set(), [done.acquire() for _ in range(5)]))
"""


@pytest.fixture
def jobs_of(programs, receiver):
    def run(source, instrument=False):
        variables = receiver.variables | {"PYTHON_THREAD_INHERIT_CONTEXT": "1"}
        assert programs.run(START + source, instrument, **variables).stderr == ""
        names = {span.span_id: span.name for span in receiver.spans}
        return {
            span.name.removeprefix("invoke_agent "): (span.attributes.get("agent_otel.team"), names.get(span.parent_id))
            for span in receiver.spans
            if span.name.startswith("invoke_agent")
        }

    return run


@pytest.mark.parametrize("instrument", [True, False])
def test_a_worker_bills_no_later_job_to_the_request_that_started_it(jobs_of, receiver, instrument):
    later = {name: owner for name, owner in jobs_of(WORKERS, instrument).items() if not name.endswith("acme")}
    assert len(later) == 20
    assert {name: owner for name, owner in later.items() if owner != (None, None)} == {}
    for name in later:
        assert receiver.total("mastra.agent.runs.ended", agent=name) == 1
        assert receiver.total("mastra.agent.runs.ended", agent=name, tenant="acme") == 0


def test_a_pools_job_is_its_submitters(jobs_of):
    jobs = jobs_of(POOLS)
    assert jobs.pop("nobody") == (None, None)
    assert list(jobs.values()) == [("globex", "invoke_workflow request of globex")] * 11


def test_a_one_off_thread_keeps_its_session_after_the_request(jobs_of):
    names = ("first", "second", "subclass", "timer", "fanned out")
    assert jobs_of(ONE_OFFS) == dict.fromkeys(names, ("acme", "invoke_workflow request of acme"))


def test_a_sessions_own_worker_keeps_the_session_but_not_the_first_run(jobs_of):
    source = """
    def work(jobs):
        while name := jobs.get():
            job(name)

    jobs = queue.Queue()
    with ao.session("chat", team="acme"):
        with ao.workflow("first"):
            start(work, jobs), jobs.put("early"), done.acquire()
        with ao.workflow("second"):
            jobs.put("late"), done.acquire()
    """
    assert jobs_of(source) == {"early": ("acme", "invoke_workflow first"), "late": ("acme", None)}


def test_shutdown_removes_the_hooks(jobs_of):
    source = """
    from multiprocessing.pool import ThreadPool

    for _ in range(2):
        with ThreadPool(1) as pool:
            request("acme")(lambda: pool.apply(job, ("job",)))
        ao.configure().shutdown()
        instrumentors = vars(threading.Thread)["start"]
        assert (vars(queue.Queue)["get"], vars(queue.Queue)["put"], instrumentors.__wrapped__) == before
        assert "map" not in vars(ThreadPool)
        ao.configure()
    """
    assert jobs_of(source) == {"job": ("acme", "invoke_workflow request of acme")}
