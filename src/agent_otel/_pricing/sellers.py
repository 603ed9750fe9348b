"""Works out who sold a model call, and finds the model among that seller's prices.

A span's provider is often only the client's name: OpenAI's client talks to everyone, and to local servers. The
host says more. `providers` is always the list of `genai-prices`.
"""

import functools
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from agent_otel._model import model_names

_PROVIDER_IDS = {"azure": "azure", "az.ai": "azure", "gcp": "google", "x_ai": "x-ai", "together": "together"}
_SELF_HOSTED = ("ollama", "vllm", "hosted_vllm", "lm_studio", "lmstudio", "llamacpp", "llama_cpp")
# Only a copy that one runs oneself is named with Ollama's tag, as in `deepseek-r1:8b`, or by its file.
_LOCAL_COPY = re.compile(r"[^:]+:(latest|[\d.x]+[bm](-[^:]+)?)|.+\.gguf", re.IGNORECASE)
# Nobody else can run their models, so whatever serves one passes the maker's price on. Each also has open ones.
_CLOSED_MAKERS = ("openai", "anthropic", "google", "x-ai")
_OPEN_MODELS = ("gpt-oss", "gemma")
# Some libraries write this on every span that names no other host.
_DEFAULT_HOST = "api.openai.com"
_ADDRESS = re.compile(r"(?:\w+://)?(?:[^/]*@)?(?P<host>\[[^]]*\]|[0-9a-f]*:[0-9a-f]*:[0-9a-f:]*$|[^:/?#]*)")


class Listing(NamedTuple):
    """A model in the price list, and the provider under which it was found."""

    seller: Any
    model: Any


@functools.lru_cache(maxsize=256)
def host_of(address: str | None) -> str | None:
    """The host alone. Some libraries give a port too, or a whole URL."""
    found = _ADDRESS.match((address or "").strip().lower())
    return (found and found["host"]) or None


def find(providers: list[Any], names: Sequence[str], provider: str | None, address: str | None) -> Listing | None:
    """The listing of the first name that has one. None where no list price applies."""
    provider = (provider or "").lower()
    if not providers or any(name.startswith(_SELF_HOSTED) for name in (provider, *map(_route_of, names))):
        return None
    if any(map(_LOCAL_COPY.fullmatch, names)):
        return None
    for name in names:
        for seller in _sellers(providers, name, provider, host_of(address)):
            for spelling in _spellings_at(seller, name):
                model = seller.find_model(spelling, all_providers=providers)
                # A listing may match by the start of a name, but a free variant is not the paid model.
                if model is not None and (model_names.is_free(model.id) or not model_names.is_free(name)):
                    return Listing(seller, model)
    return None


def _sellers(providers: list[Any], name: str, provider: str, host: str | None) -> list[Any]:
    """Those who may have sold the call, the likeliest first."""
    if host == _DEFAULT_HOST:
        host = None
    at_host = _seller_at(providers, host)
    named = at_host or _seller_named(providers, provider)
    is_openai_client = named is not None and named.id == "openai"
    if host is not None and at_host is None and (named is None or is_openai_client):
        return _behind_unknown_host(providers, name, is_openai_client)

    sellers = []
    if model_names.is_bedrock_id(model_names.spellings(name)[0]):
        sellers.append(_seller_named(providers, "aws"))
    by_route = _seller_named(providers, _route_of(name))
    if at_host is not None:
        sellers.append(at_host)
    elif is_openai_client:
        # With no host, `deepseek/…` may be anybody's copy. `groq/…` names no maker, so it names the seller.
        if by_route is not None and (by_route.model_match is None or by_route.id in _CLOSED_MAKERS):
            sellers.append(by_route)
        return [*filter(None, sellers), named, *_closed_makers(providers, name)]
    else:
        sellers += [named, by_route]
    sellers = list(filter(None, sellers))
    if not sellers or sellers[0].id == "aws":
        sellers += _makers(providers, name)
    return sellers


def _behind_unknown_host(providers: list[Any], name: str, is_openai_client: bool) -> list[Any]:
    """The host may be a proxy, or a server that runs the model itself and charges nothing."""
    makers = _closed_makers(providers, name)
    if is_openai_client:
        return [maker for maker in makers if maker.id == "openai"]
    if model_names.is_bedrock_id(model_names.spellings(name)[0]):
        return list(filter(None, [_seller_named(providers, "aws"), *makers]))
    return makers


def _route_of(name: str) -> str:
    route, slash, _ = model_names.spellings(name)[0].partition("/")
    return route if slash else ""


def _seller_at(providers: list[Any], host: str | None) -> Any:
    if host is None:
        return None
    return next((provider for provider in providers if re.match(provider.api_pattern, f"https://{host}/")), None)


def _seller_named(providers: list[Any], provider: str) -> Any:
    if not provider:
        return None
    from genai_prices.data_snapshot import find_provider_by_id

    known_as = next((name for start, name in _PROVIDER_IDS.items() if provider.startswith(start)), provider)
    return find_provider_by_id(providers, known_as)


def _makers(providers: list[Any], name: str) -> Iterator[Any]:
    """The providers that may have made a model, to judge by its name."""
    spellings = model_names.spellings(name)
    for provider in providers:
        if provider.model_match is not None and any(map(provider.model_match.is_match, spellings)):
            yield provider
    for provider in providers:
        if provider.id in ("openai", "google"):  # their embedding models have no brand name
            yield provider


def _closed_makers(providers: list[Any], name: str) -> list[Any]:
    if any(family in name.lower() for family in _OPEN_MODELS):
        return []
    return [maker for maker in _makers(providers, name) if maker.id in _CLOSED_MAKERS]


def _spellings_at(seller: Any, name: str) -> tuple[str, ...]:
    """Bedrock lists a model under its maker, which some libraries cut from the name."""
    spellings = model_names.spellings(name)
    if seller.id != "aws" or model_names.is_bedrock_id(spellings[0]):
        return spellings
    return (*spellings, *(f"{maker}.{spellings[0]}" for maker in model_names.BEDROCK_MAKERS))
