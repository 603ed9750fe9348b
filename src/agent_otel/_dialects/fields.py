"""Reads attribute values defensively, since no library guarantees their types."""

import json
from collections.abc import Mapping
from typing import Any

from agent_otel._dialects.base import Attributes
from agent_otel._model.values import encodable, number
from agent_otel._pricing.tokens import token_count
from agent_otel._runtime import health


def first_text(attributes: Attributes, *keys: str) -> str | None:
    """The value of the first key that holds a non-empty string or an integer, as encodable text."""
    for key in keys:
        if key in attributes:
            value = attributes[key]
            if value and isinstance(value, str):
                if value.isascii() and "\0" not in value:  # the common case, without a call
                    return value
                return encodable(value)
            if type(value) is int:
                return str(value)
    return None


def first_cost(attributes: Attributes, *keys: str) -> float | None:
    """The value of the first key that holds a valid cost. Invalid ones are skipped and counted."""
    for key in keys:
        if key in attributes:
            value = attributes[key]
            if not isinstance(value, bool) and (cost := number(value)) is not None and cost >= 0:
                return float(cost)
            health.dropped("bad_cost")
    return None


def counts_in(values: Attributes, spellings: Mapping[str, str]) -> dict[str, int]:
    """Token counts by `Usage` field. Of two spellings of a count the larger wins, as one is sometimes left at 0."""
    counts: dict[str, int] = {}
    for key in spellings.keys() & values.keys():
        count = token_count(values[key])
        if count is not None and count >= counts.get(spellings[key], 0):
            counts[spellings[key]] = count
    return counts


def json_object(value: object) -> Mapping[str, Any] | None:
    """A mapping, given as one or as JSON text. None for anything else."""
    if isinstance(value, str):
        try:
            value = json.loads(value)
        except (ValueError, RecursionError):
            return None
    if isinstance(value, Mapping):
        return value
    return None
