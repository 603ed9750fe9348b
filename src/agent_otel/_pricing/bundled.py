"""The prices that ship inside `genai-prices`. Nothing is downloaded.

Importing them takes most of a second, so a thread does it, once the first call needs a price.
"""

import threading
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Any

from agent_otel._config import extras
from agent_otel._model import model_names
from agent_otel._model.price import Price, tier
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
}
_PROVIDER_IDS = {"azure": "azure", "az.ai": "azure", "gcp": "google", "x_ai": "x-ai", "together": "together"}
_SELF_HOSTED = ("ollama", "vllm", "hosted_vllm", "lm_studio", "lmstudio", "llamacpp", "llama_cpp")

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


def find(name: str, provider: str | None) -> Any:
    """The list's entry for a model, or None."""
    spellings = model_names.spellings(name)
    route = ""
    if "/" in spellings[0]:
        route = spellings[0].partition("/")[0]
    provider = (provider or "").lower()
    if provider.startswith(_SELF_HOSTED) or route.startswith(_SELF_HOSTED):
        return None

    named = []
    if model_names.is_bedrock_id(spellings[0]):
        named.append(_seller("aws"))
    by_provider = _seller(provider)
    if by_provider is not None and by_provider.id == "openai":  # OpenAI's client also talks to everyone else
        named += [_seller(route), by_provider]
    else:
        named += [by_provider, _seller(route)]
    sellers = [seller for seller in named if seller is not None]
    if not sellers or sellers[0].id in ("openai", "aws"):
        sellers += _makers(spellings)

    for seller in sellers:
        for spelling in spellings:
            if (model := seller.find_model(spelling, all_providers=_providers)) is not None:
                return model
    return None


def _seller(provider: str) -> Any:
    """The list's entry for a provider, or None."""
    if not provider or not _providers:
        return None
    from genai_prices.data_snapshot import find_provider_by_id

    known_as = next((name for start, name in _PROVIDER_IDS.items() if provider.startswith(start)), provider)
    return find_provider_by_id(_providers, known_as)


def _makers(spellings: tuple[str, ...]) -> Iterator[Any]:
    """The providers that may have made a model, to judge by its name."""
    for provider in _providers:
        if provider.model_match is not None and any(map(provider.model_match.is_match, spellings)):
            yield provider
    for provider in _providers:
        if provider.id in ("openai", "google"):  # their embedding models have no brand name
            yield provider


def price_at(model: Any, seconds: float) -> Price | None:
    """A model's price at a given time. None where the list has the model but no token prices for it."""
    prices = model.get_prices(datetime.fromtimestamp(seconds, UTC))
    rates = {rate: value for rate, key in _RATE_FIELDS.items() if (value := getattr(prices, key, None)) is not None}
    if not rates and not model.id.endswith(":free"):
        return None
    starts = sorted({-1, *(step.start for value in rates.values() for step in getattr(value, "tiers", ()))})
    tiers = (tier(start, {rate: _rate_above(value, start) for rate, value in rates.items()}) for start in starts)
    varies_by_hour = False
    if isinstance(model.prices, list):
        varies_by_hour = any(hasattr(condition.constraint, "start_time") for condition in model.prices)
    return Price(tuple(tiers), float(getattr(prices, "requests_kcount", None) or 0) / 1000, varies_by_hour)


def _rate_above(value: Any, start: int) -> float:
    if not hasattr(value, "tiers"):
        return float(value)
    return float(next((step.price for step in reversed(value.tiers) if step.start <= start), value.base))
