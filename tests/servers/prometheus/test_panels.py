"""The Grafana dashboards' queries and the rules, on a real Prometheus."""

import json
import re
import time
from datetime import datetime

import pytest
import yaml

from support.grafana import BOARDS, HOME, each_board, filled, generate, queries, rules_in
from support.processes import ROOT, Programs, free_port, wait_for
from support.prometheus import prometheus_scraping
from support.promtool import RULES, check, process
from support.receiver import Receiver


def query_of(board, title):
    return dict(queries(BOARDS[board]))[title]


def test_prices_keep_a_models_case_and_follow_aliases(tmp_path):
    prices = {
        "models": {"House-1": {"input": 1, "output": 4, "input_audio": 9}},
        "aliases": {"a": "house-1", "b": "o3"},
    }
    (tmp_path / "prices.json").write_text(json.dumps(prices))
    generate("--prices", tmp_path / "prices.json", "--output", tmp_path)
    query = 'sum by (model, direction) (model:mastra_price:usd_per_million_tokens{type="audio"})'
    expected = {
        f'{{model="{model}",direction="{direction}"}}': dollars
        for model in ("House-1", "a")
        for direction, dollars in (("input", 9), ("output", 4))
    }
    check(tmp_path, {}, [(0, query, expected)], rules=tmp_path / "prometheus" / "rules.yaml")


def test_a_total_counts_processes_that_pushed_only_once(tmp_path):
    cost = 'mastra_model_cost_usd_total{tenant="retail"}'
    series = process({cost: [None, 2]}) | process({cost: [None] * 20 + [3]}, "b")
    check(tmp_path, series, [(40, filled(query_of("models", "Spend")), {"{}": 5})])


def test_a_thumbs_down_lowers_the_mean_and_is_no_reset(tmp_path):
    name = 'mastra_feedback_value_{}{{feedback_type="thumbs"}}'.format
    series = process({name("sum"): [10] * 20 + [9, 8, 7, 8], name("count"): [10] * 20 + [11, 12, 13, 14]})
    check(tmp_path, series, [(23, filled(query_of("quality", "Mean feedback")), {'{feedback_type="thumbs"}': -0.5})])


def last_evaluation_began_at(prometheus):
    """Prometheus updates this when the evaluation is over."""
    (group,) = prometheus.api("rules")["groups"]
    return datetime.fromisoformat(group["lastEvaluation"]).timestamp()


def wait_for_first_round(prometheus):
    """Until the rules have seen all of the drill's first round."""
    latest = ("SpendSpike", "IdempotencyExpiryHigh", "LabelOverflow", "TelemetryDropped")  # these come of its end
    wait_for(lambda: all(prometheus.query(f'ALERTS{{alertname="Agent{name}"}}') for name in latest))
    wait_for(lambda: prometheus.query("job:agent_otel_exports:rate5m"))
    # Samples can land in the middle of an evaluation, and the rules before that point have then seen nothing.
    ready_at = time.time()
    wait_for(lambda: last_evaluation_began_at(prometheus) > ready_at)


@pytest.fixture(scope="module")
def live(tmp_path_factory):
    """A Prometheus with the committed rules, which scrapes the drill."""
    folder, port = tmp_path_factory.mktemp("live"), free_port()
    variables = {
        "OTEL_METRICS_EXPORTER": "prometheus",
        "OTEL_EXPORTER_PROMETHEUS_HOST": "127.0.0.1",
        "OTEL_EXPORTER_PROMETHEUS_PORT": port,
        "OTEL_RESOURCE_ATTRIBUTES": "deployment.environment.name=test",
        "OTEL_BSP_SCHEDULE_DELAY": 200,
        "OTEL_AGENT_AUDIT": folder / "audit.jsonl",
    }
    with (
        Receiver() as receiver,
        Programs(folder).start(ROOT / "examples" / "bad_day.py", **variables, **receiver.variables),
        prometheus_scraping(port, folder, [RULES]) as prometheus,
    ):
        wait_for_first_round(prometheus)
        yield prometheus


def without_data(prometheus, named_queries):
    def has_data(query):
        if "agent_otel_internal_errors" in query:  # only a bug of ours makes one
            return prometheus.value(query) == 0
        found = prometheus.query(query.removesuffix(" or vector(0)"))
        return found and all(series["value"][1] != "NaN" for series in found)

    return [name for name, query in named_queries if not has_data(query)]


@each_board
def test_every_panel_has_data(live, board):
    assert without_data(live, [(title, filled(query)) for title, query in queries(board)]) == []


@each_board
def test_every_legend_and_variable_names_a_label_that_exists(live, board):
    for target in (target for panel in board["panels"] for target in panel.get("targets", ())):
        labels = {label for series in live.query(filled(target["expr"])) for label in series["metric"]}
        assert not labels or set(re.findall(r"{{(\w+)}}", target["legendFormat"])) <= labels, target
    for variable in (it for it in board["templating"]["list"] if it["type"] == "query"):
        selector, label = re.fullmatch(r"label_values\((.+), (\w+)\)", variable["query"]).groups()
        assert live.api(f"label/{label}/values", **{"match[]": selector})


def test_every_rule_is_healthy_and_has_data(live):
    (group,) = live.api("rules")["groups"]
    assert [rule["name"] for rule in group["rules"] if rule["health"] != "ok"] == []
    # No test waits for an audit to fail or its head to age, so these two get conditions that a healthy one meets.
    eased = {"AgentAuditHeadStale": ("> 900", ">= 0"), "AgentAuditWritesFailing": ("failed|dropped", "ok")}
    named = [(rule.get("record") or rule["alert"], rule["expr"]) for rule in rules_in(RULES)]
    assert without_data(live, [(name, query.replace(*eased.get(name, ("", "")))) for name, query in named]) == []


def test_panels_show_what_the_program_did(live):
    def shown(board, title, **variables):
        return live.value(filled(query_of(board, title), **variables))

    assert shown("overview", "Running now", agent="stuck") == 110
    assert shown("overview", "Running now", agent="stuck", env="elsewhere") == 0
    assert shown("overview", "Failed", agent="support", tenant="travel") == 0
    assert shown("overview", "Failed", agent="support", tenant="retail") > 0.3
    assert 0.3 < shown("quality", "Thumbs down", tenant="retail") < 0.7
    assert shown("models", "Retries to requests", agent="research") == pytest.approx(2)
    assert shown("overview", "Who exceeded a limit", agent="looping") >= 1
    assert 10_000 < shown("models", "Time to first token") <= 20_000


def test_the_rules_price_tokens_as_the_application_does(live):
    by_rules, by_application = (
        f'sum(job:mastra_model_{name}:rate5m{{model="gpt-4o-mini"}})' for name in ("token_cost_usd", "cost_usd")
    )
    assert wait_for(lambda: live.value(f"{by_rules} / {by_application}") == pytest.approx(1))


def test_a_latency_panel_has_exemplars_under_the_label_that_grafana_links(live):
    (source, *_) = yaml.safe_load((HOME / "grafana" / "datasources.yaml").read_text())["datasources"]
    (link,) = source["jsonData"]["exemplarTraceIdDestinations"]
    query = filled(query_of("overview", "Agent duration"))
    (series, *_) = live.api("query_exemplars", query=query, start=time.time() - 3600)
    assert re.fullmatch("[0-9a-f]{32}", series["exemplars"][0]["labels"][link["name"]])
