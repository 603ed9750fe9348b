"""The Collector loads our configs."""

import re

import pytest

from support.collector import CONFIGS, Collector

# Our build has no `load_balancing`. Another exporter takes its place, and keeps its retries and its queue.
ROUTING = re.compile(r"    routing_key:.*?\n(?=    retry_on_failure:)", re.DOTALL)
BALANCER = ROUTING.sub("    endpoint: ${env:SAMPLER_URL}\n", CONFIGS["fleet-balancer"])
LOADABLE = CONFIGS | {"fleet-balancer": BALANCER.replace("load_balancing", "otlp_http/samplers")}


@pytest.mark.parametrize("config", LOADABLE.values(), ids=LOADABLE)
def test_a_config_starts_without_a_warning(config, tmp_path, receiver):
    collector = Collector(config, tmp_path, receiver.url, HONEYCOMB_API_KEY="key")
    with collector.running():
        assert collector.own_metrics().series("otelcol_exporter_queue_capacity")
    assert re.findall(r".*\t(?:warn|error)\t.*", collector.log) == []


def test_the_samplers_options_that_the_manual_names_exist(tmp_path, receiver):
    config = CONFIGS["fleet-sampler"].replace(
        "decision_wait:", "decision_wait_after_root_received: 5s\n    decision_wait:"
    )
    collector = Collector(config, tmp_path, receiver.url)
    with collector.running("--feature-gates=processor.tailsamplingprocessor.usetracestate"):
        assert "Everything is ready" in collector.log
