"""The limits on label cardinality."""

import uuid

import pytest

import agent_otel as ao

from support.harness import genai


@pytest.mark.parametrize("key", ["trace_id", "spanId", "run.id", "Request-ID", "userId", "user.id", "SESSION_ID"])
def test_id_keys_are_dropped_in_any_spelling(harness, key, warnings):
    for index in range(3):
        ao.counter("jobs").add(1, {key: index, "queue": "billing"})
    found = harness.collect()
    assert (found.labels("jobs"), found.total("jobs")) == ([{"queue": "billing"}], 3)
    assert found.total("agent.otel.labels.rejected.total", reason="blocked_key") == 3
    assert len(warnings()) == 1


def test_settings_allow_and_block_keys(make_harness, monkeypatch):
    monkeypatch.setenv("OTEL_AGENT_ALLOWED_LABELS", '["user_id"]')
    monkeypatch.setenv("OTEL_AGENT_BLOCKED_LABELS", "email, agent")
    harness = make_harness()
    ao.counter("jobs").add(1, {"userId": "u1", "email": "a@example.com"})
    harness.start(genai("tool", "t"), harness.start(genai("agent", "a"))).end()
    found = harness.collect()
    assert (found.labels("jobs"), found.labels("tool.calls.started")) == ([{"userId": "u1"}], [{"tool": "t"}])


def test_a_uuid_drops_a_custom_label_and_is_folded_in_a_name(harness):
    for _ in range(2):
        ao.counter("jobs").add(1, {"order": uuid.uuid4(), "ticket": f"T-{uuid.uuid4().hex}"})
        harness.start(genai("tool", f"fetch-{uuid.uuid4()}")).end()
    found = harness.collect()
    assert (found.labels("jobs"), found.total("jobs")) == ([{}], 2)
    assert found.total("tool.calls.ended", tool="fetch-{id}") == 2


def test_long_values_are_cut(harness):
    ao.counter("jobs").add(1, {"note": "n" * 500})
    harness.start(genai("tool", "t" * 500)).end()
    found = harness.collect()
    assert (found.labels("jobs"), found.labels("tool.calls.started")) == ([{"note": "n" * 128}], [{"tool": "t" * 128}])


def test_a_custom_metric_stays_under_the_series_limit(harness):
    for index in range(5000):
        ao.histogram("wait_ms").record(1, {"a": index % 100, "b": index // 100, "status": "late"})
    found = harness.collect()
    assert (len(found.points("wait.ms")), found.total("wait.ms", status="late")) == (1901, 5000)


def test_keys_and_metric_names_made_from_data_are_bounded(harness):
    for index in range(1100):
        ao.counter("jobs").add(1, {f"key{index}": "v", "le": "reserved"})
        ao.gauge(f"depth{index}").set(1)
    found = harness.collect()
    assert (len(found.points("jobs")), found.total("jobs")) == (33, 1100)
    assert found.total("agent.otel.dropped.total", reason="bad_metric_name") == 101


def test_a_huge_counter_does_not_stop_the_export(in_process, receiver):
    in_process.run("import agent_otel as ao\nfor _ in range(4): ao.counter('n').add(2**62)", **receiver.variables)
    assert receiver.total("n") == 2**64
