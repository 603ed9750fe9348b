"""Reads the spans of the Langfuse SDK, which it calls observations."""

import json
from collections.abc import Mapping
from datetime import datetime
from typing import Any

from agent_otel._dialects import genai, langchain
from agent_otel._dialects.base import Attributes, Dialect, Reading, SpanView
from agent_otel._dialects.fields import first_cost, first_text, json_object
from agent_otel._dialects.provider_usage import provider_usage, usage_object
from agent_otel._model.operation import Kind
from agent_otel._model.usage import Usage
from agent_otel._pricing.tokens import token_count, usage_from

_PREFIX = "langfuse.observation."
_KINDS: dict[str, Kind] = {
    "generation": "model",
    "embedding": "model",
    "agent": "agent",
    "tool": "tool",
    "chain": "step",
    "retriever": "step",
    "guardrail": "processor",
}
_PARTS = {
    "input": {
        "cache_read": "cache_read",
        "cached": "cache_read",
        "cache_creation": "cache_write",
        "cache_write": "cache_write",
        "audio": "input_audio",
        "image": "input_image",
    },
    "output": {"reasoning": "reasoning", "audio": "output_audio", "image": "output_image"},
}


def read(span: SpanView) -> Reading | None:
    attributes = span.attributes
    declared = first_text(attributes, f"{_PREFIX}type") or ""
    if declared not in _KINDS:
        return genai.read_by_attributes(span)
    kind = _KINDS[declared]
    name: str | None = span.name
    if kind == "model":
        # Not `model.name`: that is the requested model at first, but the response's model at the end.
        name = _metadata(attributes, "ls_model_name")
    reading = genai.describe(kind, name, attributes)
    reading.chain = declared == "chain"
    reading.embedding = declared == "embedding"
    reading.session_id = reading.session_id or first_text(attributes, "langfuse.session.id")
    reading.usage = _usage(usage_object(attributes.get(f"{_PREFIX}usage_details"))) or reading.usage
    reading.response_model = first_text(attributes, f"{_PREFIX}model.name")
    reading.provider = _metadata(attributes, "ls_provider")
    if kind == "model" and name is not None:  # from its LangChain callback, which may be above its OpenAI wrapper
        reading.source = "langfuse-sdk+langchain"
        reading.stands_alone = True
    if kind == "model" and (first_token_at := first_text(attributes, f"{_PREFIX}completion_start_time")):
        reading.first_token_ns = _time_ns(first_token_at)
    reading.cost = _cost(json_object(attributes.get(f"{_PREFIX}cost_details")) or {})
    reading.cost_is_estimate = False
    return langchain.refine(reading, _metadata(attributes, "lc_agent_name"), _metadata(attributes, "langgraph_node"))


def _time_ns(quoted: str) -> int | None:
    """Of a time in ISO 8601, written as a JSON string."""
    try:
        return int(datetime.fromisoformat(quoted.strip('"')).timestamp() * 1e9)
    except (ValueError, OverflowError, OSError):
        return None


def _metadata(attributes: Attributes, key: str) -> str | None:
    value = first_text(attributes, f"{_PREFIX}metadata.{key}")
    if not value or not value.startswith('"'):
        return value
    try:
        return first_text({key: json.loads(value)}, key)
    except ValueError:
        return value


def _usage(details: Mapping[str, Any]) -> Usage | None:
    """Read `usage_details`. In Langfuse's own format, each key with `input` or `output` in it is a separate part."""
    if "input" not in details and "output" not in details:
        return provider_usage(details)
    given = {key: count for key, value in details.items() if (count := token_count(value)) is not None}
    are_totals = given.get("input", 0) + given.get("output", 0) == given.get("total")
    counts: dict[str, int] = {}
    for side, parts in _PARTS.items():
        own = {key: count for key, count in given.items() if side in key}
        if are_totals:
            counts[side] = given.get(side, 0)
        else:
            counts[side] = sum(own.values())
        for key, count in own.items():
            if field := next((field for word, field in parts.items() if word in key), None):
                counts[field] = counts.get(field, 0) + count
    return usage_from(counts)


def _cost(details: Mapping[str, Any]) -> float | None:
    if "total" in details or not details:
        return first_cost(details, "total")
    return sum(first_cost(details, key) or 0 for key in details)


DIALECT = Dialect(read, scopes=("langfuse",), markers=(f"{_PREFIX}type",), guess=langchain.guess)
