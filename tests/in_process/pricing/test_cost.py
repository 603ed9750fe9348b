"""What a call costs."""

import json
import random
from datetime import UTC, datetime

import genai_prices
import pytest
import yaml

import agent_otel as ao
from agent_otel._config.price_file import price_file
from agent_otel._model.usage import Usage

from support.harness import genai

MILLION = 1_000_000
PRICES = """\
# Prices agreed with the café
models:
  house-model:
    input: 1
    output: 2
    cache_read: 0.1
    cache_write: 1.5
    tiers:
      - {above: 200000, input: 10}
  gpt-4o-mini: {input: 7, output: 7}
aliases:
  Prod-Deployment: gpt-4o
"""


def cost(harness, model, **attributes):
    before = harness.settle().total("model.cost.usd")
    usage = {key: attributes.pop(key) for key in list(attributes) if not key.startswith(("gen_ai", "operation"))}
    span = harness.start(
        {key: value for key, value in (genai("model", model, **usage) | attributes).items() if value is not None}
    )
    span.end()
    return harness.settle().total("model.cost.usd") - before


def listed(model, provider, **usage):
    now = datetime.now(UTC)
    price = genai_prices.calc_price(
        genai_prices.Usage(**usage), model, provider_id=provider, genai_request_timestamp=now
    )
    return pytest.approx(float(price.total_price))


@pytest.fixture
def priced(make_harness, monkeypatch, tmp_path):
    def make(content):
        path = tmp_path / "prices.yaml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        monkeypatch.setenv("OTEL_AGENT_PRICES", str(path))
        return make_harness()

    return make


@pytest.mark.parametrize(
    ("provider", "model"), [("openai", "gpt-4o-mini"), ("anthropic", "claude-sonnet-4-5"), ("google", "gemini-2.5-pro")]
)
def test_costs_equal_the_price_lists_own_with_cache_rates_and_tiers(harness, provider, model):
    rng = random.Random(model)
    for prompt in (1000, 200_000, 200_001, 600_000):
        read, write, output = rng.randrange(prompt // 2), rng.randrange(prompt // 2), rng.randrange(5000)
        found = cost(
            harness, model, input=prompt, output=output, **{"cache_read.input": read, "cache_write.input": write}
        )
        assert found == listed(
            model, provider, input_tokens=prompt, output_tokens=output, cache_read_tokens=read, cache_write_tokens=write
        )


BEDROCK = "anthropic.claude-sonnet-4-5-20250929-v1:0"


@pytest.mark.parametrize(
    ("model", "attributes", "listed_as"),
    [
        ("openai/gpt-4o-mini", {}, ("gpt-4o-mini", "openai")),
        ("gpt-4o-mini-2031-01-01", {}, ("gpt-4o-mini", "openai")),
        ("gpt-4o-2024-05-13", {}, ("gpt-4o-2024-05-13", "openai")),
        ("gpt-4o", {"gen_ai.response.model": "gpt-4o-2024-05-13"}, ("gpt-4o-2024-05-13", "openai")),
        (f"us.{BEDROCK}", {}, (f"us.{BEDROCK}", "aws")),
        (
            f"bedrock/global.{BEDROCK}",
            {"gen_ai.response.model": "claude-sonnet-4-5-20250929"},
            (f"global.{BEDROCK}", "aws"),
        ),
        ("claude-sonnet-4-5", {"gen_ai.provider.name": "strands-agents"}, ("claude-sonnet-4-5", "anthropic")),
        ("claude-sonnet-4-5", {"gen_ai.provider.name": "openai"}, ("claude-sonnet-4-5", "anthropic")),
        ("models/gemini-2.5-pro", {"gen_ai.provider.name": "gcp.gemini"}, ("gemini-2.5-pro", "google")),
        ("text-embedding-3-small", {}, ("text-embedding-3-small", "openai")),
        (None, {"gen_ai.response.model": "gpt-4o-mini"}, ("gpt-4o-mini", "openai")),
    ],
)
def test_each_spelling_is_priced_and_the_exact_id_wins(harness, model, attributes, listed_as):
    assert cost(harness, model, input=1000, **attributes) == listed(*listed_as, input_tokens=1000)
    assert harness.collect().labels("model.cost.usd") == [{"model": model or attributes["gen_ai.response.model"]}]


@pytest.mark.parametrize(("model", "provider"), [("no-such-model", "openai"), ("deepseek-r1", "ollama")])
def test_an_unknown_model_is_unpriced_never_free_and_warned_about_once(harness, warnings, model, provider):
    for _ in range(3):
        cost(harness, model, input=10, **{"gen_ai.provider.name": provider})
    found = harness.collect()
    assert (found.total("model.unpriced.requests", model=model), found.points("model.cost.usd")) == (3, [])
    assert [model in line for line in warnings()] == [True]


def test_the_order_is_the_users_price_a_charge_the_list_then_an_estimate(priced):
    harness = priced(PRICES)
    assert cost(harness, "openai/gpt-4o-mini", input=MILLION, **{"gen_ai.usage.cost": 0.5}) == pytest.approx(7)
    assert cost(harness, "gpt-4o", input=MILLION, **{"gen_ai.usage.cost": 0.5}) == pytest.approx(0.5)
    assert cost(harness, "gpt-4o", input=99, **{"operation.cost": 0.5}) == listed("gpt-4o", "openai", input_tokens=99)
    assert cost(harness, "gpt-4o", **{"operation.cost": 0.5}) == pytest.approx(0.5)
    assert cost(harness, "unlisted", input=MILLION, **{"operation.cost": 0.5}) == pytest.approx(0.5)
    assert cost(harness, "gpt-4o", input=MILLION, **{"gen_ai.usage.cost": 0}) == 0
    assert cost(harness, "prod-deployment", input=1000) == listed("gpt-4o", "openai", input_tokens=1000)
    assert harness.collect().points("model.unpriced.requests") == []
    cost(harness, "unlisted", input=MILLION, **{"operation.cost": 0.0})
    assert harness.collect().total("model.unpriced.requests") == 1


def test_the_users_fees_and_service_tiers(priced, tmp_path):
    harness = priced("""
        models:
          house:
            {input: 2, output: 4, cache_write: 3, cache_write_1h: 5, per_web_search: 0.01, per_request: 0.25,
             service_tiers: {Flex: {input: 1, output: 2}}}
    """)
    for service_tier, expected in (("flex", 1), ("FLEX", 1), ("priority", 2.25), (None, 2.25)):
        served = {"gen_ai.openai.response.service_tier": service_tier}
        assert cost(harness, "house", input=MILLION, **served) == pytest.approx(expected)
    usage = Usage(input=3 * MILLION, cache_write=3 * MILLION, cache_write_1h=MILLION, web_searches=7)
    assert price_file(tmp_path / "prices.yaml").models["house"].cost(usage) == pytest.approx(6 + 5 + 0.07 + 0.25)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252", "json"])
def test_the_users_rates_and_tiers_in_any_encoding(priced, encoding):
    content = (
        json.dumps(yaml.safe_load(PRICES), indent="\t")
        if encoding == "json"
        else PRICES.replace("\n", "\r\n").encode(encoding)
    )
    harness, cached = priced(content), {"cache_read.input": 100_000, "cache_write.input": 50_000}
    assert cost(harness, "house-model", input=200_000, output=1000, **cached) == pytest.approx(
        0.05 + 0.01 + 0.075 + 0.002
    )
    assert cost(harness, "house-model", input=250_000, **cached) == pytest.approx(1 + 0.01 + 0.075)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("models: {m: {input: cheap, output: 1}}", r"models\.m\.input must be a number"),
        ("models: {m: {input: -1, output: 1}}", r"models\.m\.input"),
        ("models: {m: {input: 1}}", r"models\.m has no output"),
        ("models: {m: {input: 1, ouput: 1}}", "did you mean output"),
        ("models: {m: {input: 1, output: 1, tiers: [{input: 2}]}}", r"models\.m\.tiers\[0\] needs `above`"),
        ("models:\n  m: {input: 1, output: 1}\n  m: {input: 2, output: 2}", "'m' is given twice"),
        ("models: {m: {input: 1, output: 1, service_tiers: [flex]}}", r"models\.m\.service_tiers must be a mapping"),
        ("models: {m: {input: 1, output: 1, service_tiers: {flex: {input: 1}}}}", r"service_tiers\.flex has no output"),
        ("aliases: {a: [b]}", r"aliases\.a"),
        ("aliases: {a: b, b: a}", "names another alias"),
        ("models: [", "neither YAML nor JSON"),
        ("- a list", "expected a mapping"),
        ("models: {café: {input: 1, output: 1}}".encode("cp1252"), "line 1 is not UTF-8"),
        ("#" * 2_000_000, "larger than the limit"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_bad_file_is_named_with_its_entry(priced, warnings, content, cause):
    assert cost(priced(content), "gpt-4o", input=1000) == listed("gpt-4o", "openai", input_tokens=1000)
    assert ["prices.yaml" in line for line in warnings()] == [True]
    with pytest.raises(ValueError, match=f"prices.yaml.*{cause}"):
        ao.configure()
