"""Careful reads of attribute values, whose types no library guarantees."""

import json
from collections.abc import Mapping
from typing import Any

from agent_otel._dialects.base import Attributes
from agent_otel._model.values import encodable, number
from agent_otel._pricing.tokens import token_count
from agent_otel._runtime import health


def first_text(attributes: Attributes, *keys: str) -> str | None:
    for key in keys:
        if key in attributes:
            value = attributes[key]
            if value and isinstance(value, str):
                return value if value.isascii() and "\0" not in value else encodable(value)
            if type(value) is int:
                return str(value)
    return None


def first_cost(attributes: Attributes, *keys: str) -> float | None:
    for key in keys:
        if key in attributes:
            cost = None if isinstance(attributes[key], bool) else number(attributes[key])
            if cost is not None and cost >= 0:
                return float(cost)
            health.dropped("bad_cost")
    return None


def counts_in(values: Attributes, spellings: Mapping[str, str]) -> dict[str, int]:
    """Token counts by `Usage` field. Where a count has two spellings, one is sometimes left at 0."""
    counts: dict[str, int] = {}
    for key in values:
        if (
            key in spellings
            and (count := token_count(values[key])) is not None
            and count >= counts.get(spellings[key], 0)
        ):
            counts[spellings[key]] = count
    return counts


def json_object(value: object) -> Mapping[str, Any] | None:
    if isinstance(value, str):
        try:
            value = json.loads(value)
        except (ValueError, RecursionError):
            return None
    return value if isinstance(value, Mapping) else None
