"""The store prices what it has kept by the same rules as the pipeline."""

import random
from datetime import UTC, datetime

import pytest

from agent_otel._config import settings
from agent_otel._db.locations import database_at
from agent_otel._model.operation import Operation, Run
from agent_otel._store.observer import StoreObserver
from agent_otel._store.schema import SCHEMA
from agent_otel._store.timeline import timeline
from agent_otel._store.writer import StoreWriter
from agent_otel.store import open_store

from support.price_list import SERVICE_TIERS, calculated, needs_a_recent_list, random_usage

pytestmark = needs_a_recent_list
MODELS = (
    ("gpt-5", "api.openai.com", "openai"),
    ("claude-sonnet-4-5", "api.anthropic.com", "anthropic"),
    ("gemini-2.5-pro", "https://user:hunter2@generativelanguage.googleapis.com/v1", "google"),
    ("deepseek-chat", "api.deepseek.com", "deepseek"),
    ("sonar", "api.perplexity.ai", "perplexity"),
)


def test_sums_equal_the_lists_price_of_each_call(location):
    rng, items, expected = random.Random(1), [], {}
    chosen = settings.load()
    observer = StoreObserver([lambda item, _: items.append(item)], chosen)
    for number in range(1, 121):
        model, address, seller = rng.choice(MODELS)
        seconds = 1_790_000_000 + rng.randrange(2 * 86_400)
        call = Operation("model", model, number, number, number, Run(number, 0), seconds * 10**9, status="ok")
        call.end_ns, call.provider, call.server_address = call.start_ns + 1, "openai", address
        call.usage, call.service_tier = random_usage(rng), rng.choice(SERVICE_TIERS)
        observer.started(call)
        observer.ended(call)
        cost = calculated(call.usage, model, seller, datetime.fromtimestamp(seconds, UTC), call.service_tier)
        expected[model] = expected.get(model, 0) + cost
    writer = StoreWriter(database_at(location, SCHEMA, chosen), chosen, None)
    writer.send(items)
    writer.close()
    with open_store(location, read_only=True) as store:
        assert {it.key["model"]: it.cost_usd for it in store.get_cost_summary().groups} == pytest.approx(expected)
        for parts in (store.find_slow_ops(limit=200), store.list_sessions(limit=200), timeline(store, "hour")):
            assert sum(part.cost_usd for part in parts) == pytest.approx(sum(expected.values()))
        calls = store.find_slow_ops(limit=200)
        for _ in range(15):  # times within the periods that are summed
            since, until = sorted(rng.choice(calls).started_at for _ in range(2))
            within = sum(call.cost_usd for call in calls if since <= call.started_at < until)
            assert store.get_cost_summary((), since=since, until=until).cost_usd == pytest.approx(within)
        dearest = sorted(calls, key=lambda call: -call.cost_usd)[:10]
        assert [it.trace_id for it in store.list_runs(sort="cost", limit=10)] == [it.trace_id for it in dearest]
        assert "hunter2" not in str(store._database.rows("SELECT * FROM agent_otel_entries"))


def test_a_charge_beats_the_list_and_the_list_an_estimate(written):
    store = written("""
        import agent_otel as ao
        from opentelemetry import trace
        from support.harness import genai

        for session, model, tokens, more in (
            ("charged", "gpt-4o-mini", 10**6, {"gen_ai.usage.cost": 7.0}),
            ("listed", "gpt-4o-mini", 10**6, {"operation.cost": 7.0}),
            ("no counts", "gpt-4o-mini", 0, {"operation.cost": 7.0}),
            ("no price", "house", 10**6, {"operation.cost": 7.0}),
            ("estimate of 0", "house", 10**6, {"operation.cost": 0.0}),
            ("local", "gpt-oss-120b", 10**6, {"gen_ai.provider.name": "openai", "server.address": "localhost"}),
        ):
            attributes = genai("model", model, input=tokens) | more
            with ao.session(session):
                trace.get_tracer("client").start_span("chat", attributes=attributes).end()
    """)
    expected = {"charged": 7, "listed": 0.15, "no counts": 7, "no price": 7, "estimate of 0": None, "local": None}
    assert {it.id: it.cost_usd for it in store.list_sessions()} == pytest.approx(expected)
    assert {it.session_id: it.cost_usd for it in store.find_slow_ops()} == pytest.approx(expected)


@pytest.mark.parametrize("above", [1500, 40_000])
def test_each_call_of_a_run_is_priced_in_its_own_tier(written, tmp_path, monkeypatch, above):
    prices = tmp_path / "prices.yaml"
    prices.write_text(f"models: {{house: {{input: 1, output: 1, tiers: [{{above: {above}, input: 3}}]}}}}")
    monkeypatch.setenv("OTEL_AGENT_PRICES", str(prices))
    store = written(f"""
        import agent_otel as ao
        with ao.agent("a"):
            for tokens in ({above} - 1, {above}, {above} + 1):
                with ao.model("house") as call:
                    call.usage(input=tokens)
    """)
    costs = (store.get_cost_summary().cost_usd, store.compare("agent")[0].p50_cost_usd, store.list_runs()[0].cost_usd)
    assert costs == pytest.approx([(5 * above + 2) / 1e6] * 3)
