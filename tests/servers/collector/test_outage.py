"""The Collector's queue on disk, while a backend is down."""

import pytest

from support.collector import CONFIGS, Collector
from support.processes import wait_for

WITH_LOGS = {"OTEL_AGENT_LOG_LEVEL": "info", "OTEL_LOGS_EXPORTER": "otlp"}


@pytest.mark.parametrize("name", ["tempo", "honeycomb"])
def test_a_killed_collector_loses_nothing_that_it_took(name, tmp_path, programs, receiver):
    source = """
        from opentelemetry import trace
        import agent_otel as ao

        for number in range(200):
            with ao.agent("support"):
                pass
            if number % 20 == 0:
                trace.get_tracer_provider().force_flush()
    """
    receiver.answer = lambda signal, message: 503
    collector = Collector(CONFIGS[name], tmp_path, receiver.url, HONEYCOMB_API_KEY="key")
    with collector.running():
        programs.run(source, **collector.as_destination(), **WITH_LOGS)
        wait_for(lambda: {request.signal for request in receiver.attempts} == {"traces", "metrics", "logs"})
    assert receiver.requests == []

    def arrived():
        spans = {span.span_id for span in receiver.spans}
        logs = {log.SerializeToString() for log in receiver.logs}  # a start and an end for each run
        return len(spans), len(logs), receiver.total("mastra.agent.runs.ended")

    receiver.answer = lambda signal, message: 200
    with collector.running():
        wait_for(lambda: arrived() == (200, 400, 200))


def test_later_logs_wait_for_those_that_are_being_retried(tmp_path, programs, receiver):
    source = """
        import agent_otel as ao

        with ao.agent("first"):
            pass
        input()
        with ao.agent("second"):
            pass
    """
    busy = (503, {"Retry-After": 4}, b"")
    receiver.answer = lambda signal, message: busy if len(receiver.attempts) == 1 else 200
    collector = Collector(CONFIGS["tempo"], tmp_path, receiver.url)
    only_logs = WITH_LOGS | {"OTEL_TRACES_EXPORTER": "none", "OTEL_METRICS_EXPORTER": "none"}
    with collector.running(), programs.start(source, **collector.as_destination(), **only_logs) as program:
        wait_for(lambda: receiver.attempts)
        program.communicate("\n")
        wait_for(lambda: len(receiver.logs) == 4)
    times = [log.time_unix_nano for log in receiver.logs]
    assert times == sorted(times)
