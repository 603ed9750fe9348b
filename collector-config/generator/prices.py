"""A price file, as one price for each series of the token counters."""

from pathlib import Path
from typing import NamedTuple

from agent_otel._config.documents import read_mapping
from agent_otel._config.price_file import price_file
from agent_otel._model.price import RATES
from agent_otel._model.usage import Usage


class TokenPrice(NamedTuple):
    """The price of one series of the token counters."""

    model: str
    direction: str
    type: str
    usd_per_million: float


def token_prices(path: Path) -> list[TokenPrice]:
    """A counter does not say how long each prompt was, so the lowest tier applies."""
    file = price_file(path)
    document = read_mapping(str(path))
    prices = []
    for model in {**(document.get("models") or {}), **(document.get("aliases") or {})}:  # labels keep their case
        name = model.strip().lower()
        if (price := file.models.get(name) or file.models.get(file.aliases[name])) is None:
            continue  # an alias of a list price, which only the application knows
        rates = dict(zip(RATES, price.tiers[0].rates, strict=True))
        for direction, types in (("input", Usage().input_by_type()), ("output", Usage().output_by_type())):
            for token_type, _ in types:
                rate = rates.get(token_type, rates.get(f"{direction}_{token_type}", rates[direction]))
                prices.append(TokenPrice(model.strip(), direction, token_type, rate))
    return prices
