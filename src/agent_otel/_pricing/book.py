"""Looks up a model's price, in the user's file or in the bundled list.

The user's price comes first, then a cost that the span reports, then the bundled price.
"""

import functools

from agent_otel._config.price_file import PriceFile
from agent_otel._model import model_names
from agent_otel._model.price import Price
from agent_otel._pricing import bundled

# Prices change at midnight UTC, and a few at a half hour of each day.
PERIOD_SECONDS = 1800


class PriceBook:
    """Cached look-ups of prices, by the requested model and the one that answered."""

    def __init__(self, own: PriceFile | None) -> None:
        self._own = own or PriceFile()
        self.own_price = functools.lru_cache(1024)(self._own_price)
        self._bundled_entry = functools.lru_cache(1024)(self._find_bundled)
        self._bundled_price = functools.lru_cache(1024)(self._price_in_period)

    def bundled_price(
        self, model: str | None, response_model: str | None, provider: str | None, at_ns: int
    ) -> Price | None:
        """The list price at a given time. Call it only once `bundled.is_ready()`."""
        return self._bundled_price(model, response_model, provider, at_ns // (PERIOD_SECONDS * 10**9))

    def _own_price(self, model: str | None, response_model: str | None) -> Price | None:
        candidates = []
        if model and model.lower() in self._own.aliases:  # an alias may have a price of its own
            candidates.append(model.lower())
        # Every exact name comes before any shortened one.
        names = [model_names.spellings(name) for name in self._names(model, response_model)]
        candidates += [spellings[0] for spellings in names]
        candidates += [spelling for spellings in names for spelling in spellings[1:]]
        for name in candidates:
            if name in self._own.models:
                return self._own.models[name]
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
        if model and response_model and response_model in model:
            return [model, response_model]
        return given

    def _find_bundled(self, model: str | None, response_model: str | None, provider: str | None) -> object:
        entries = (bundled.find(name, provider) for name in self._names(model, response_model))
        return next((entry for entry in entries if entry is not None), None)

    def _price_in_period(
        self, model: str | None, response_model: str | None, provider: str | None, period: int
    ) -> Price | None:
        entry = self._bundled_entry(model, response_model, provider)
        if entry is None:
            return None
        return bundled.price_at(entry, period * PERIOD_SECONDS)
