"""The prices that ship inside `genai-prices`. Nothing is downloaded.

Importing them takes most of a second, so a thread does it, once the first call needs a price.
"""

import threading
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any

from agent_otel._config import extras
from agent_otel._model import model_names
from agent_otel._model.price import Price, Tier, tier
from agent_otel._pricing import sellers
from agent_otel._runtime import forks, log
from agent_otel._runtime.threads import start_thread

_FORK_WAIT_SECONDS = 5
_RATE_FIELDS = {
    "input": "input_mtok",
    "output": "output_mtok",
    "cache_read": "cache_read_mtok",
    "cache_write": "cache_write_mtok",
    "reasoning": "output_reasoning_mtok",
    "input_audio": "input_audio_mtok",
    "output_audio": "output_audio_mtok",
    "input_image": "input_image_mtok",
    "output_image": "output_image_mtok",
    "cached_audio": "cache_audio_read_mtok",
    "cached_image": "cache_image_read_mtok",
    "cache_write_1h": "cache_write_1h_mtok",
    "per_web_search": "web_searches_kcount",
}

_providers: list[Any] = []
_loaded = threading.Event()
_loading = False
_importing = forks.Barrier(forks.Step.PRICES, _FORK_WAIT_SECONDS)


def is_ready() -> bool:
    """Whether the prices have loaded. The first call starts loading them."""
    global _loading
    if _providers:
        return True
    if not _loading:
        _loading = True
        if start_thread("prices", _load) is None:
            _load()
    return _loaded.is_set()


@forks.in_every_child
def _reset_after_fork() -> None:
    """The loading thread stays with the parent, so a child that lacks the prices starts its own."""
    global _loading, _loaded
    if not _loaded.is_set():
        _loading = False
        _loaded = threading.Event()


def has_started() -> bool:
    return _loading


def wait(seconds: float | None) -> bool:
    return is_ready() or _loaded.wait(seconds)


def _load() -> None:
    try:
        with _importing.working():
            from genai_prices.data import providers

            _providers[:] = providers
    except ImportError:
        log.warn(extras.advice("the price list", "otel"))
    finally:
        _loaded.set()


def find(names: Sequence[str], provider: str | None, address: str | None) -> sellers.Listing | None:
    return sellers.find(_providers, names, provider, address)


def price_at(listing: sellers.Listing, seconds: float, service_tier: str | None) -> Price | None:
    """A model's price at a given time. None where the list prices it only by what we do not count, such as pages."""
    model = listing.model
    prices = _prices_of(listing, datetime.fromtimestamp(seconds, UTC), service_tier)
    rates = {rate: value for rate, key in _RATE_FIELDS.items() if (value := getattr(prices, key, None)) is not None}
    per_request = float(getattr(prices, "requests_kcount", None) or 0) / 1000
    if not rates and not per_request and not model_names.is_free(model.id):
        return None
    if "cache_read" not in rates:  # with no discount for the cache, cached audio costs what audio does
        for medium in ("audio", "image"):
            if f"input_{medium}" in rates:
                rates.setdefault(f"cached_{medium}", rates[f"input_{medium}"])
    starts = sorted({-1, *(step.start for value in rates.values() for step in getattr(value, "tiers", ()))})
    conditions = list(getattr(model, "price_variants", None) or ())
    if isinstance(model.prices, list):
        conditions += model.prices
    varies_by_hour = any(hasattr(condition.constraint, "start_time") for condition in conditions)
    return Price(tuple(_tier_above(rates, start) for start in starts), per_request, varies_by_hour)


def _prices_of(listing: sellers.Listing, moment: datetime, service_tier: str | None) -> Any:
    """A seller that resells another's model does not offer that one's service tiers. Older lists have none at all."""
    seller, model = listing
    if not service_tier or not getattr(model, "price_variants", None) or not any(it is model for it in seller.models):
        return model.get_prices(moment)
    service_tier = service_tier.lower()
    if service_tier == "batch":
        return model.get_prices(moment, {"processing": "batch"})
    return model.get_prices(moment, {"service_tier": service_tier})


def _tier_above(rates: dict[str, Any], start: int) -> Tier:
    amounts = {rate: _rate_above(value, start) for rate, value in rates.items()}
    amounts["per_web_search"] = amounts.get("per_web_search", 0) / 1000  # the list's is for a thousand
    return tier(start, amounts)


def _rate_above(value: Any, start: int) -> float:
    if not hasattr(value, "tiers"):
        return float(value)
    return float(next((step.price for step in reversed(value.tiers) if step.start <= start), value.base))
