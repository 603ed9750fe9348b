"""OTEL_AGENT_METRIC_LABELS and OTEL_AGENT_DURATION_BUCKETS."""

import pytest

import agent_otel as ao
from agent_otel._config.settings import load, raise_problem
from agent_otel._metrics import catalog, operations

from support.harness import genai


@pytest.fixture
def configured(make_harness, monkeypatch):
    def make(**settings):
        for name, value in settings.items():
            monkeypatch.setenv(f"OTEL_AGENT_{name.upper()}", value)
        return make_harness()

    return make


def test_every_catalog_metric_carries_the_chosen_labels(configured):
    harness = configured(metric_labels="plan,customer.tier,absent", labels="plan=free,customer.tier=gold")
    with ao.session("s", labels={"plan": "pro", "unchosen": "x"}), ao.workflow("w"), ao.agent("a"):
        assert len(harness.collect().running()) == 2
        with ao.model("gpt-4o") as call:
            call.usage(10, 5)
            call.set_attribute("gen_ai.response.time_to_first_chunk", 0.1)
        ao.score("quality", 1)
        ao.event("seen")
    found = harness.settle()
    ours = {name: dict(point.attributes) for name, point in found.all if name.startswith("mastra.")}
    assert {"mastra.run.cost.usd", "mastra.tokens.in", "mastra.score.value", "mastra.model.cost.usd"} <= ours.keys()
    for labels in ours.values():
        assert (labels["plan"], labels["customer_tier"]) == ("pro", "gold")
        assert not labels.keys() & {"absent", "unchosen"}
    assert found.running() == {}


def test_ids_and_secrets_stay_out_and_values_are_capped(configured):
    harness = configured(metric_labels="user.id,api_key,order,plan", max_label_values="2")
    for plan in "abcd":
        labels = {"user.id": "u", "api_key": "hunter2", "order": "123e4567-e89b-12d3-a456-426614174000", "plan": plan}
        with ao.session("s", labels=labels), ao.agent("a"):
            harness.collect()
    found = harness.collect()
    expected = [{"agent": "a", "api_key": "[REDACTED]", "plan": plan} for plan in ("a", "b", "other")]
    assert found.labels("agent.runs.started") == expected
    assert found.running() == {}


def test_a_full_metric_folds_the_labels_away_and_stays_balanced(configured, monkeypatch):
    monkeypatch.setattr(operations, "_SERIES_OPEN_TO_NEW_NAMES", 4)
    harness = configured(metric_labels="plan")
    for plan in "abcde":
        with ao.session("s", labels={"plan": plan}), ao.agent("a"):
            harness.collect()
    found = harness.collect()
    assert found.labels("agent.runs.started")[2:] == [{"agent": "other"}]
    assert (found.total("agent.runs.ended"), found.running()) == (5, {})


def test_no_key_may_shadow_a_label_of_the_catalog():
    for key in {"env", "tenant", *(label for metric in catalog.METRICS for label in metric.labels)}:
        with pytest.raises(ValueError, match=f"have a label '{key}' already"):
            load({"metric_labels": [key.replace("_", ".")]}, raise_problem)


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("metric_labels", "le", "have a label 'le' already"),
        ("metric_labels", "2fa", "does not start with a letter"),
        ("metric_labels", "a.b,a-b", "would both be 'a_b'"),
        ("metric_labels", "plan=pro", "expected keys alone"),
        ("metric_labels", list("abcdefghi"), "at most 8"),
        ("duration_buckets", "100,1s", "'1s' is no number of milliseconds"),
        ("duration_buckets", "100,inf", "'inf' is no number"),
        ("duration_buckets", [0, 5], "'0' is no number of milliseconds above 0"),
        ("duration_buckets", [True], "'True' is no number"),
        ("duration_buckets", "500,100", "100 follows 500"),
        ("duration_buckets", "100,100.0", "100 follows 100"),
        ("duration_buckets", [], "1 to 50 bounds"),
    ],
)
def test_a_bad_value_names_its_cause(name, value, cause):
    with pytest.raises(ValueError, match=cause):
        load({name: value}, raise_problem)


@pytest.mark.parametrize("spelling", ["0.5, 250,1e3", "[0.5, 250.0, 1000]"])
def test_durations_fall_in_the_chosen_buckets(configured, spelling):
    harness = configured(duration_buckets=spelling)
    harness.start(genai("model", "m") | {"gen_ai.response.time_to_first_chunk": 0.1}, at=1).end(300_000_000)
    ao.histogram("queue_ms").record(1)
    found = harness.collect()
    (duration,) = found.points("model.duration.ms")
    assert (duration.explicit_bounds, duration.bucket_counts) == ((0.5, 250, 1000), (0, 0, 1, 0))
    assert found.points("queue.ms")[0].explicit_bounds == (0.5, 250, 1000)
    assert found.points("model.time.to.first.token.ms")[0].explicit_bounds[0] == 50
