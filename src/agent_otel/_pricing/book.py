"""Looks up a model's price, in the user's file or in the bundled list.

The user's price comes first, then the provider's charge, then the bundled price, then a library's estimate.
"""

import functools

from agent_otel._config.price_file import PriceFile
from agent_otel._model import model_names
from agent_otel._model.price import Price
from agent_otel._pricing import bundled
from agent_otel._pricing.sellers import Listing

# Prices change at midnight UTC, and a few at a half hour of each day.
PERIOD_SECONDS = 1800
_PERIOD_NS = PERIOD_SECONDS * 10**9
# What decides a call's price: the requested model, the one that answered, the provider, the server's address and the
# service tier. A plain tuple, since one is made for every call.
Purchase = tuple[str | None, str | None, str | None, str | None, str | None]


class PriceBook:
    """Cached look-ups of prices, by `Purchase`."""

    def __init__(self, own: PriceFile | None) -> None:
        self._own = own or PriceFile()
        self.own_price = functools.lru_cache(1024)(self._own_price)
        self._listing = functools.lru_cache(1024)(self._find_listing)
        self._bundled_price = functools.lru_cache(1024)(self._price_in_period)

    def bundled_price(self, purchase: Purchase, at_ns: int) -> Price | None:
        """The list price at a given time. Call it only once `bundled.is_ready()`."""
        return self._bundled_price(purchase, at_ns // _PERIOD_NS)

    def _own_price(self, purchase: Purchase) -> Price | None:
        model, response_model, _, _, service_tier = purchase
        candidates = []
        if model and model.lower() in self._own.aliases:  # an alias may have a price of its own
            candidates.append(model.lower())
        # Every exact name comes before any shortened one.
        names = [model_names.spellings(name) for name in self._names(model, response_model)]
        candidates += [spellings[0] for spellings in names]
        candidates += [spelling for spellings in names for spelling in spellings[1:]]
        for name in candidates:
            if name in self._own.models:
                return self._own.service_tiers.get((name, (service_tier or "").lower()), self._own.models[name])
        return None

    def _names(self, model: str | None, response_model: str | None) -> list[str]:
        """The names to look up, best first.

        The response names what was billed, unless the request says more: a route, a region or an alias.
        """
        given = [name for name in (response_model, model) if name]
        aliases = self._own.aliases
        for name in reversed(given):
            if alias := next((spelling for spelling in model_names.spellings(name) if spelling in aliases), None):
                return [aliases[alias]]
        if free := [name for name in given if model_names.is_free(name)]:  # the other names the paid model
            return free
        if model and response_model and response_model in model:
            return [model, response_model]
        return given

    def _find_listing(self, purchase: Purchase) -> Listing | None:
        model, response_model, provider, address, _ = purchase
        return bundled.find(self._names(model, response_model), provider, address)

    def _price_in_period(self, purchase: Purchase, period: int) -> Price | None:
        listing = self._listing(purchase)
        if listing is None:
            return None
        return bundled.price_at(listing, period * PERIOD_SECONDS, service_tier=purchase[-1])
