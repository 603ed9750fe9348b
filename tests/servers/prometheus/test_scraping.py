"""A real Prometheus scrapes an unchanged `openai` program."""

from support.openai_program import PROGRAM, client_variables, served
from support.processes import free_port, wait_for
from support.prometheus import prometheus_scraping


def test_prometheus_answers_with_exactly_what_the_server_served(programs, llm, tmp_path):
    port = free_port()
    variables = {"OTEL_METRICS_EXPORTER": "prometheus", "OTEL_EXPORTER_PROMETHEUS_PORT": port}
    with programs.start(
        PROGRAM, OTEL_EXPORTER_PROMETHEUS_HOST="127.0.0.1", **variables, **client_variables(llm)
    ) as program:
        assert program.stdout.readline() == "done\n"
        with prometheus_scraping(port, tmp_path) as prometheus:
            assert prometheus.value("mastra_model_requests_ended_total") == len(llm.ledger) == 7
            assert prometheus.value("mastra_model_requests_started_total") == 7
            assert prometheus.value("mastra_model_duration_ms_count") == 7
            assert prometheus.value('mastra_model_errors_total{model="fail-429",error_type="RateLimitError"}') == 1
            for side in ("input", "output"):
                by_type = prometheus.query(f"sum by (type) (mastra_model_{side}_tokens_total)")
                assert {it["metric"]["type"]: int(it["value"][1]) for it in by_type} == served(llm, side)
            (series, *_) = prometheus.api("query_exemplars", query="mastra_model_duration_ms_bucket")
            assert len(series["exemplars"][0]["labels"]["trace_id"]) == 32


TWO_WORKERS = """
import os, time
import agent_otel as ao

labels = {"customer.tier": 'a "b"\\n\\\\ é'} if os.fork() else {}
with ao.session("s", labels=labels), ao.agent("a"):
    ao.score("quality", 1)
with ao.agent("a"):
    pass
time.sleep(60)
"""


def test_workers_merge_under_chosen_labels_and_buckets(programs, tmp_path):
    port = free_port()
    variables = {
        "OTEL_METRICS_EXPORTER": "prometheus",
        "OTEL_EXPORTER_PROMETHEUS_HOST": "127.0.0.1",
        "OTEL_EXPORTER_PROMETHEUS_PORT": port,
        "OTEL_AGENT_METRIC_LABELS": "customer.tier",
        "OTEL_AGENT_DURATION_BUCKETS": "0.5,30000",
    }
    with programs.start(TWO_WORKERS, **variables), prometheus_scraping(port, tmp_path) as prometheus:
        wait_for(lambda: prometheus.value("mastra_agent_runs_ended_total") == 4)
        wait_for(lambda: prometheus.value("mastra_agent_duration_ms_count") == 4)
        series = prometheus.query('mastra_agent_duration_ms_bucket{le=~"30000(.0)?"}')
        assert {it["metric"].get("customer_tier"): it["value"][1] for it in series} == {None: "3", 'a "b"\n\\ é': "1"}
        assert len(prometheus.query("mastra_agent_duration_ms_bucket")) == 2 * 3
