"""The drill, through the stack's Collector, to Prometheus 3 and Jaeger. The tests of a scrape's panels run again."""

import time
from types import SimpleNamespace

import pytest
from servers.prometheus.test_panels import (  # noqa: F401
    query_of,
    test_a_latency_panel_has_exemplars_under_the_label_that_grafana_links,
    test_every_legend_and_variable_names_a_label_that_exists,
    test_every_panel_has_data,
    test_every_rule_is_healthy_and_has_data,
    test_panels_show_what_the_program_did,
    test_the_rules_price_tokens_as_the_application_does,
    wait_for_first_round,
)

from support.collector import CONFIGS, Collector, Jaeger, prometheus_3
from support.grafana import filled
from support.processes import ROOT, Programs, free_port, wait_for
from support.prometheus import Scrape, scraped_on
from support.receiver import Receiver


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stack")
    jaeger = Jaeger()
    port = free_port()
    backends = {"TEMPO_URL": jaeger.otlp_url, "PROMETHEUS_URL": f"http://127.0.0.1:{port}/api/v1/otlp"}
    with Receiver() as loki:
        collector = Collector(CONFIGS["tempo"], folder, loki.url, **backends)
        with jaeger.running(folder), prometheus_3(folder, port, collector) as prometheus, collector.running():
            yield SimpleNamespace(collector=collector, prometheus=prometheus, jaeger=jaeger, loki=loki, folder=folder)


@pytest.fixture(scope="module")
def drill(stack):
    """The port on which the drill is also open to a scrape."""
    programs = Programs(stack.folder)
    port = free_port()
    variables = scraped_on(port, programs) | {
        "OTEL_SERVICE_NAME": "drill",
        "OTEL_METRICS_EXPORTER": "otlp,prometheus",
        "OTEL_METRIC_EXPORT_INTERVAL": 1000,
        "OTEL_RESOURCE_ATTRIBUTES": "deployment.environment.name=test",
        "OTEL_BSP_SCHEDULE_DELAY": 200,
        "OTEL_AGENT_AUDIT": stack.folder / "audit.jsonl",
    }
    with programs.start(ROOT / "examples" / "bad_day.py", **variables, **stack.collector.as_destination()):
        yield port


@pytest.fixture(scope="module")
def live(stack, drill):
    wait_for_first_round(stack.prometheus)
    return stack.prometheus


def test_a_push_gives_the_names_and_labels_of_a_scrape(live, drill):
    def shapes(series):
        ours = (it for it in series if it["__name__"].startswith(("mastra_", "agent_otel_", "lookups_")))
        return {(it["__name__"], label) for it in ours for label in it.keys() - {"job", "instance"}}

    pushed = shapes(live.api("series", **{"match[]": '{job="drill"}'}))
    scraped = shapes({"__name__": it.name, **it.labels} for it in Scrape(drill).samples)
    assert ("mastra_agent_duration_ms_bucket", "le") in pushed
    assert scraped - pushed == set()
    assert {label for _, label in pushed - scraped} <= {"otel_scope_name", "otel_scope_version"}


def test_one_name_with_two_ranges_keeps_the_values_of_both(stack, programs):
    source = """
        import agent_otel as ao

        ao.feedback("rating", 4, range=(1, 5))
        ao.feedback("rating", 9, range=(0, 10))
    """
    programs.run(source, OTEL_SERVICE_NAME="ranges", **stack.collector.as_destination())
    assert wait_for(lambda: stack.prometheus.value('mastra_feedback_value_sum{job="ranges"}')) == 13


def test_an_exemplar_opens_its_whole_trace(live, stack):
    query = filled(query_of("overview", "Agent duration"), agent="support", tenant="travel")
    (series, *_) = live.api("query_exemplars", query=query, start=time.time() - 3600)
    trace_id = series["exemplars"][0]["labels"]["trace_id"]
    wait_for(lambda: any(not span["references"] for span in stack.jaeger.spans(trace_id)))

    spans = {span["spanID"]: span for span in stack.jaeger.spans(trace_id)}
    (call,) = (span for span in spans.values() if span["tags"].get("gen_ai.request.model") == "gpt-4o")
    assert call["tags"]["gen_ai.usage.input_tokens"] == 100_000
    path = [call]
    while path[-1]["references"]:
        path.append(spans[path[-1]["references"][0]["spanID"]])
    assert [span["operationName"].split()[-1] for span in path] == ["gpt-4o", "support", "triage", "ticket"]


def test_prometheus_scrapes_the_collector_which_had_nothing_refused(live, stack):
    wait_for(lambda: live.value('{__name__=~"otelcol_exporter_sent_metric_points.*", job="collector"}') > 0)
    assert live.value('{__name__=~"otelcol_exporter_send_failed_.*"}') == 0
    assert "\twarn\t" not in stack.collector.log
