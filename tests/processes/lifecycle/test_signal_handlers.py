"""The application's signal handlers and finalizers run in the middle of our hooks, and behave as without us."""

import json

import pytest


def test_no_signal_is_lost_to_a_garbage_collection(programs, receiver):
    source = """
        import gc, json, random, signal

        def on_alarm(*_):
            global fired
            fired = True
            raise KeyboardInterrupt

        signal.signal(signal.SIGALRM, on_alarm)
        document = json.dumps([{"id": number, "tags": ["a"], "meta": {"k": [number]}} for number in range(1000)])
        random.seed(1)
        heard = 0
        for _ in range(30):
            fired, rows = False, []
            try:
                signal.setitimer(signal.ITIMER_REAL, random.uniform(0.001, 0.02))
                while not fired:
                    rows += json.loads(document)
            except KeyboardInterrupt:
                heard += 1
        print(heard, gc.callbacks)
    """
    assert programs.run(source, **receiver.variables).stdout == "30 []\n"


# Raises from a real signal handler at each call and return within our code in turn, until a round has none left.
EVERY_POINT = """
    import contextvars, itertools, json, signal, sys
    from opentelemetry import trace
    import agent_otel as ao
    {imports}

    def on_signal(*_):
        raise {error}

    signal.signal(signal.SIGUSR1, on_signal)
    tracer = trace.get_tracer("library")

    def span(operation, key, name):
        return tracer.start_span(name, attributes={{"gen_ai.operation.name": operation, key: name}})

    def work():
        agent = span("invoke_agent", "gen_ai.agent.name", "a")
        with trace.use_span(agent, record_exception=False):
            span("execute_tool", "gen_ai.tool.name", "t").end()
        agent.end()

    def interrupted_at(point):
        points = itertools.count()
        sent = []

        def profile(frame, event, _):
            is_generator = frame.f_code.co_flags & 0x20  # Python discards what one raises as it is closed
            is_ours = frame.f_globals["__name__"].startswith("agent_otel") and not is_generator
            if event in ("call", "c_return") and is_ours and next(points) == point:
                sys.setprofile(None)
                sent.append(True)
                signal.raise_signal(signal.SIGUSR1)

        try:
            sys.setprofile(profile)
            work()
        except {error}:
            return "heard"
        finally:
            sys.setprofile(None)
        return "lost" if sent else "no such point"

    work()
    rounds = (contextvars.Context().run(interrupted_at, point) for point in itertools.count())
    print(json.dumps(list(itertools.takewhile(lambda result: result != "no such point", rounds))))
    ao.step(abs)(1)
"""
TIME_LIMITS = {
    "TimeoutError": "",
    "ValueError": "",
    "KeyboardInterrupt": "",
    "SoftTimeLimitExceeded": "from billiard.exceptions import SoftTimeLimitExceeded",
    "JobTimeoutException": "from rq.timeouts import JobTimeoutException",
}


@pytest.mark.parametrize(("error", "rate"), [*((error, 1) for error in TIME_LIMITS), ("TimeoutError", 0)])
def test_a_time_limit_reaches_the_application_from_anywhere_in_our_hooks(programs, receiver, error, rate):
    sampling = {"OTEL_TRACES_SAMPLER": "parentbased_traceidratio", "OTEL_TRACES_SAMPLER_ARG": rate}
    source = EVERY_POINT.format(imports=TIME_LIMITS[error], error=error)
    results = json.loads(programs.run(source, **sampling, **receiver.variables).stdout)
    assert len(results) > 100
    assert set(results) == {"heard"}
    for operations in ("agent.runs", "tool.calls", "step.runs"):
        assert receiver.total(f"mastra.{operations}.started") == receiver.total(f"mastra.{operations}.ended") > 0


@pytest.mark.parametrize("handler", ["made.append(ao.step(abs)(1))", "raise KeyboardInterrupt"])
def test_a_storm_of_signals_does_not_deadlock(programs, receiver, handler):
    source = f"""
        import contextlib, contextvars, signal
        import agent_otel as ao

        tool, made = ao.tool(abs), []

        def on_alarm(*_):
            global is_armed
            is_armed = False
            {handler}

        def until_the_signal(number):
            global is_armed
            is_armed = True
            signal.setitimer(signal.ITIMER_REAL, 0.0003 + number % 37 * 1e-5)
            while is_armed:
                tool(1)

        tool(1)
        signal.signal(signal.SIGALRM, on_alarm)
        for number in range(1000):
            with contextlib.suppress(KeyboardInterrupt):
                contextvars.Context().run(until_the_signal, number)
        print(len(made))
    """
    made = int(programs.run(source, OTEL_AGENT_SHUTDOWN_TIMEOUT=60, **receiver.variables).stdout)
    assert receiver.total("mastra.step.runs.ended") == made
    assert receiver.total("mastra.tool.calls.started") == receiver.total("mastra.tool.calls.ended") > 0


def test_an_operation_in_a_finalizer_on_our_thread_is_counted_as_dropped(programs, receiver):
    source = """
        import gc, threading
        import agent_otel as ao
        from opentelemetry import metrics

        class Client:
            def __del__(self):
                print(threading.current_thread().name.split()[0], ao.tool(abs)(-1))

        gc.disable()
        client = Client()
        client.cycle = client
        del client
        metrics.get_meter("app").create_observable_gauge("collects", [lambda _: [metrics.Observation(gc.collect())]])
        ao.configure().flush()
    """
    assert programs.run(source, **receiver.variables).stdout == "agent-otel 1\n"
    assert receiver.total("agent.otel.dropped.total", reason="made_on_our_thread") == 1
