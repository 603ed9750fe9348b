"""What a backend is sent with each signal. A receiver of ours stands in for it."""

import pytest

from support.collector import CONFIGS, Collector
from support.processes import wait_for

PROGRAM = "import agent_otel as ao; ao.agent('support')(print)()"
WITH_LOGS = {"OTEL_AGENT_LOG_LEVEL": "info", "OTEL_LOGS_EXPORTER": "otlp"}


def sent_through(collector, programs, receiver, *headers):
    """The values of some headers, for each path that was posted to."""
    with collector.running():
        programs.run(PROGRAM, **collector.as_destination("grpc"), **WITH_LOGS)
        wait_for(lambda: receiver.spans and receiver.logs and receiver.total("mastra.agent.runs.ended"))
    return {(request.path, *map(request.headers.get, headers)) for request in receiver.requests}


@pytest.mark.parametrize("key", ["hcaik_01example", "00123e45"], ids=["text", "like a number"])
def test_honeycomb_gets_the_key_with_everything_and_a_dataset_with_metrics(key, tmp_path, programs, receiver):
    collector = Collector(CONFIGS["honeycomb"], tmp_path, receiver.url, HONEYCOMB_API_KEY=key)
    assert sent_through(collector, programs, receiver, "x-honeycomb-team", "x-honeycomb-dataset") == {
        ("/v1/traces", key, None),
        ("/v1/metrics", key, "agent-metrics"),
        ("/v1/logs", key, None),
    }


def test_each_backend_gets_its_own_credentials_and_the_tenant(tmp_path, programs, receiver):
    variables = {"ORG_ID": "007"}
    for backend in ("tempo", "prometheus", "loki"):
        variables[f"{backend.upper()}_URL"] = f"{receiver.url}/{backend}"
        variables[f"{backend.upper()}_AUTHORIZATION"] = f"Basic {backend}=="
    collector = Collector(CONFIGS["tempo"], tmp_path, receiver.url, **variables)
    assert sent_through(collector, programs, receiver, "authorization", "x-scope-orgid") == {
        ("/tempo/v1/traces", "Basic tempo==", "007"),
        ("/prometheus/v1/metrics", "Basic prometheus==", "007"),
        ("/loki/v1/logs", "Basic loki==", "007"),
    }
