"""Reads the file of the user's own prices and model aliases."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

from agent_otel._config.documents import read_mapping
from agent_otel._config.parsers import path, suggestion
from agent_otel._model.price import RATES, Price, tier
from agent_otel._model.values import number, to_json

_TIER_KEYS = (*RATES, "per_web_search")
_PRICE_KEYS = (*_TIER_KEYS, "per_request", "tiers")


@dataclass(frozen=True)
class PriceFile:
    """The checked content of a price file. Its names are in lower case."""

    path: str = ""
    models: Mapping[str, Price] = field(default_factory=dict)
    aliases: Mapping[str, str] = field(default_factory=dict)
    service_tiers: Mapping[tuple[str, str], Price] = field(default_factory=dict)  # by model and service tier

    def __str__(self) -> str:
        return self.path


def price_file(location: object) -> PriceFile:
    """Read and check a price file. Raises ValueError, naming the entry at fault."""
    document = _mapping(read_mapping(path(location)), "the file", ("models", "aliases"))
    models = {}
    service_tiers = {}
    for name, entry in _by_name(document.get("models"), "models").items():
        given = _mapping(entry, f"models.{name}", (*_PRICE_KEYS, "service_tiers"))
        where = f"models.{name}.service_tiers"
        for service_tier, price in _by_name(given.pop("service_tiers", None), where).items():
            service_tiers[name, service_tier] = _price(price, f"{where}.{service_tier}")
        models[name] = _price(given, f"models.{name}")
    aliases = _by_name(document.get("aliases"), "aliases")
    for alias, target in aliases.items():
        if not isinstance(target, str) or not target.strip():
            raise ValueError(f"aliases.{alias} must be the name of a model")
    aliases = {alias: target.strip().lower() for alias, target in aliases.items()}
    for alias, target in aliases.items():
        if target in aliases and target not in models:
            raise ValueError(f"aliases.{alias} names another alias, {target}; name the model itself")
    return PriceFile(path(location), models, aliases, service_tiers)


def _by_name(section: object, where: str) -> dict[str, Any]:
    entries: dict[str, Any] = {}
    for name, entry in _mapping(section or {}, where).items():
        if name.strip().lower() in entries:
            raise ValueError(f"{where}.{name} is given twice")
        entries[name.strip().lower()] = entry
    return entries


def _mapping(value: object, where: str, known: Collection[str] | None = None) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise ValueError(f"{where} must be a mapping")
    for key in value:
        if known is not None and key not in known:
            raise ValueError(f"{where} has the unknown key {key!r}{suggestion(key, known)}")
    return dict(value)


def _price(entry: object, where: str) -> Price:
    given = _mapping(entry, where, _PRICE_KEYS)
    listed = given.pop("tiers", None) or []
    rates = _amounts(given, where)
    for required in ("input", "output"):
        if required not in rates:
            raise ValueError(f"{where} has no {required} price; write 0 if it is free")
    if not isinstance(listed, list):
        raise ValueError(f"{where}.tiers must be a list")
    tiers = [tier(-1, rates)]
    for index, item in enumerate(listed):
        place = f"{where}.tiers[{index}]"
        rates |= _amounts(_mapping(item, place, (*_TIER_KEYS, "above")), place)
        if (above := rates.pop("above", -1)) <= tiers[-1].above:
            raise ValueError(f"{place} needs `above`, a count of prompt tokens that is higher than the tier before")
        tiers.append(tier(int(above), rates))
    return Price(tuple(tiers), rates.get("per_request", 0))


def _amounts(given: Mapping[str, Any], where: str) -> dict[str, float]:
    amounts = {}
    for key, value in given.items():
        if isinstance(value, bool) or (amount := number(value)) is None or amount < 0:
            found = "a list or mapping" if isinstance(value, list | dict) else to_json(value)[:40]
            raise ValueError(f"{where}.{key} must be a number such as 2.5, and not below 0; found {found}")
        amounts[key] = amount
    return amounts
