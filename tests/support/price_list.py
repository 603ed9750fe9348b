"""Compares our prices with those that `genai-prices` works out itself."""

import random
from datetime import UTC, datetime, timedelta

import genai_prices
import pytest
from genai_prices.data import providers

from agent_otel._model.usage import Usage
from agent_otel._pricing import bundled
from agent_otel._pricing.book import PriceBook

LISTED = [(provider, model) for provider in providers for model in provider.models]
SERVICE_TIERS = (None, "default", "auto", "flex", "priority", "fast", "batch")
# The oldest list that we support prices neither service tiers nor searches.
needs_a_recent_list = pytest.mark.skipif(not hasattr(LISTED[0][1], "price_variants"), reason="an old price list")


def random_usage(rng):
    """Prompts lie on both sides of each long-context threshold, and each part is missing half of the time."""
    prompt = rng.choice((1000, 31_000, 128_000, 128_001, 200_000, 200_001, 272_000, 272_001, 900_000))
    output = rng.randrange(1, 5000)

    def part(whole):
        return rng.choice((0, rng.randrange(whole // 5 + 1)))

    read, write = part(prompt), part(prompt)
    return Usage(
        *(prompt, output, read, write, part(output), part(prompt), part(output), part(prompt), part(output)),
        *(part(read), part(read), part(write), part(20)),
    )


def calculated(usage, name, provider_id, moment, service_tier=None):
    counts = genai_prices.Usage(
        input_tokens=usage.input,
        output_tokens=usage.output,
        cache_read_tokens=usage.cache_read,
        cache_write_tokens=usage.cache_write,
        cache_write_1h_tokens=usage.cache_write_1h,
        output_reasoning_tokens=usage.reasoning,
        input_audio_tokens=usage.input_audio + usage.cached_audio,
        input_image_tokens=usage.input_image + usage.cached_image,
        output_audio_tokens=usage.output_audio,
        output_image_tokens=usage.output_image,
        cache_audio_read_tokens=usage.cached_audio,
        cache_image_read_tokens=usage.cached_image,
        web_searches=usage.web_searches,
    )
    context = None
    if service_tier:
        context = {"processing" if service_tier == "batch" else "service_tier": service_tier}
    price = genai_prices.calc_price(
        counts, name, provider_id=provider_id, genai_request_timestamp=moment, price_context=context
    )
    return float(price.total_price)


def _names_in(clause):
    """Names that a listing's rule may match. A listing's own id is not always one."""
    for value in vars(clause).values():
        if isinstance(value, str):
            yield value
        else:
            for inner in value:
                yield from _names_in(inner)


def differences(listed, calls_each):
    """Each call that we price otherwise. A model that we leave unpriced must have no rate for what we count."""
    assert bundled.wait(30)
    book = PriceBook(None)
    for provider, model in listed:
        names = (model.id, *_names_in(model.match))
        name = next((name for name in names if provider.find_model(name) is model), model.id)
        if provider.find_model(name) is None:
            continue  # only a regular expression matches it
        rng = random.Random(f"{provider.id}/{name}")
        for _ in range(calls_each * (4 if model.price_variants else 1)):
            usage, service_tier = random_usage(rng), rng.choice(SERVICE_TIERS)
            moment = datetime(2027, 3, 1, tzinfo=UTC) - timedelta(seconds=rng.randrange(700 * 86_400))
            price = book.bundled_price((name, None, provider.id, None, service_tier), int(moment.timestamp()) * 10**9)
            ours = price.cost(usage) if price else 0
            theirs = calculated(usage, name, provider.id, moment, service_tier)
            if ours != pytest.approx(theirs, rel=1e-9):
                yield provider.id, name, service_tier, moment, usage, ours, theirs
