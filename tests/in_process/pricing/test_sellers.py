"""Whose price list applies, and which of its rates."""

import random
from datetime import UTC, datetime

import pytest

from agent_otel._model.usage import Usage

from support.harness import genai
from support.price_list import LISTED, calculated, differences, needs_a_recent_list

pytestmark = needs_a_recent_list


def cost(harness, model, provider, address=None, **more):
    """None for an unpriced call."""
    attributes = genai("model", model, input=1000, output=100) | {"gen_ai.provider.name": provider, **more}
    if address:
        attributes["server.address"] = address
    harness.start(attributes).end()
    found = harness.settle()
    return None if found.total("model.unpriced.requests") else found.total("model.cost.usd")


def listed(name, seller, service_tier=None):
    amount = calculated(Usage(1000, 100), name, seller, datetime.now(UTC), service_tier)
    assert amount > 0
    return pytest.approx(amount)


def test_a_sample_of_the_list_costs_what_the_list_works_out():
    assert list(differences(random.Random(0).sample(LISTED, 40), calls_each=2)) == []


@pytest.mark.parametrize(
    ("model", "provider", "address", "listed_as"),
    [
        ("gpt-4o", "openai", "127.0.0.1", ("gpt-4o", "openai")),
        ("gpt-4o", "openai", "http://localhost:4000/v1/", ("gpt-4o", "openai")),
        ("gpt-4o", "openai", "gateway.example", ("gpt-4o", "openai")),
        ("gpt-4o", "openai", "acme.openai.azure.com", ("gpt-4o", "azure")),
        ("deepseek/deepseek-r1", "openai", "openrouter.ai", ("deepseek/deepseek-r1", "openrouter")),
        ("openai/gpt-oss-120b", "openai", "https://API.groq.com:443/openai/v1", ("openai/gpt-oss-120b", "groq")),
        ("groq/llama-3.3-70b-versatile", "openai", None, ("llama-3.3-70b-versatile", "groq")),
        ("deepseek-chat", "openai", "api.deepseek.com", ("deepseek-chat", "deepseek")),
        ("deepseek-chat", "anthropic", "api.deepseek.com", ("deepseek-chat", "deepseek")),
        ("gemini-2.5-pro", "openai", "generativelanguage.googleapis.com", ("gemini-2.5-pro", "google")),
        ("claude-sonnet-4-5", "crewai", "api.openai.com", ("claude-sonnet-4-5", "anthropic")),
        ("mistral-small-latest", "mistral_ai", "127.0.0.1:8080", ("mistral-small-latest", "mistral")),
        ("nova-pro-v1:0", "aws.bedrock", None, ("amazon.nova-pro-v1:0", "aws")),
        ("us.amazon.nova-pro-v1:0", "strands-agents", "::1", ("us.amazon.nova-pro-v1:0", "aws")),
    ],
)
def test_the_host_names_the_seller_before_the_client_does(harness, model, provider, address, listed_as):
    assert cost(harness, model, provider, address) == listed(*listed_as)


@pytest.mark.parametrize(
    ("model", "provider", "address"),
    [
        ("deepseek-r1", "openai", "localhost"),
        ("deepseek-r1", "openai", None),
        ("deepseek/deepseek-r1", "openai", None),
        ("deepseek-r1", "crewai", "gpu-3.internal"),
        ("mistralai/mistral-small", "openai", "10.0.0.7"),
        ("gpt-oss-120b", "openai", "127.0.0.1"),
        ("claude-sonnet-4-5", "openai", "gateway.example"),
        ("gpt-4o", "openai", "api.groq.com"),
        ("deepseek/deepseek-r1:free", "openai", None),
        ("deepseek-r1:8b", "langchain", None),
        ("deepseek-r1:latest", "deepseek", "localhost"),
        ("deepseek-r1:8b-0528-qwen3-q4_K_M", "strands-agents", None),
        ("deepseek-r1.Q4_K_M.gguf", "langchain", None),
    ],
)
def test_a_model_that_its_maker_did_not_sell_takes_no_list_price(harness, model, provider, address):
    assert cost(harness, model, provider, address) is None


@pytest.mark.parametrize(
    ("model", "expected"),
    [("deepseek/deepseek-r1:free", 0), ("openai/gpt-4o:free", None), ("ollama/deepseek/deepseek-r1", None)],
)
def test_the_name_in_the_response_does_not_bring_the_paid_price_back(harness, model, expected):
    answered = {"gen_ai.response.model": model.removeprefix("ollama/").removesuffix(":free")}
    assert cost(harness, model, "openai", "openrouter.ai", **answered) == expected


@pytest.mark.parametrize("served", ["flex", "default", "priority"])
def test_the_service_tier_that_served_the_call_is_priced(harness, served):
    tiers = {"openai.request.service_tier": "priority", "openai.response.service_tier": served}
    assert cost(harness, "gpt-5", "openai", **tiers) == listed("gpt-5", "openai", served)


def test_a_reseller_does_not_offer_the_makers_service_tiers(harness):
    flex = {"openai.response.service_tier": "flex"}
    assert cost(harness, "gpt-5", "openai", "acme.openai.azure.com", **flex) == listed("gpt-5", "azure", "flex")
