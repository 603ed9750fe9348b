"""What one model costs."""

import operator
from collections.abc import Mapping
from typing import NamedTuple

from agent_otel._model.usage import Usage

# Each rate, in the order of the fields of `Usage`, with the one that applies where it is not given.
RATES = {
    "input": None,
    "output": None,
    "cache_read": "input",
    "cache_write": "input",
    "reasoning": "output",
    "input_audio": "input",
    "output_audio": "output",
    "input_image": "input",
    "output_image": "output",
    "cached_audio": "cache_read",
    "cached_image": "cache_read",
    "cache_write_1h": "cache_write",
}


class Tier(NamedTuple):
    """The rates of a model for prompts above a given size."""

    above: int  # it applies to the whole of a request whose prompt has more tokens than this
    rates: tuple[float, ...]  # dollars for a million tokens, in the order of `RATES`
    per_web_search: float  # dollars

    def cost(self, usage: Usage) -> float:
        if not any(usage[2:]):
            return (usage.input * self.rates[0] + usage.output * self.rates[1]) / 1e6
        cached_text = usage.cache_read - usage.cached_audio - usage.cached_image
        short_writes = usage.cache_write - usage.cache_write_1h
        counts = (usage.input_text, usage.output_text, cached_text, short_writes, *usage[4 : len(RATES)])
        return sum(map(operator.mul, self.rates, counts), 0.0) / 1e6 + usage.web_searches * self.per_web_search


def tier(above: int, given: Mapping[str, float]) -> Tier:
    """A tier with the given rates, and any `per_web_search`. Each missing rate falls back as `RATES` says."""
    rates: dict[str | None, float] = {None: 0.0}
    for name, fallback in RATES.items():
        rates[name] = float(given.get(name, rates[fallback]))
    return Tier(above, tuple(rates[name] for name in RATES), given.get("per_web_search", 0.0))


class Price(NamedTuple):
    """A model's price: its tiers of token rates, and any fee for each request."""

    tiers: tuple[Tier, ...]  # rising; the first is above -1
    per_request: float = 0
    varies_by_hour: bool = False

    def tier_for(self, prompt_tokens: int) -> Tier:
        if len(self.tiers) == 1:
            return self.tiers[0]
        return max(candidate for candidate in self.tiers if prompt_tokens > candidate.above)

    def cost(self, usage: Usage) -> float:
        return self.tier_for(usage.input).cost(usage) + self.per_request
