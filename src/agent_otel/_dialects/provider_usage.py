"""Reads usage in the form that a provider's API returned it, which some libraries keep on the span as JSON."""

from collections.abc import Mapping
from typing import Any

from agent_otel._dialects.fields import counts_in, json_object
from agent_otel._model.usage import Usage
from agent_otel._pricing.tokens import usage_from
from agent_otel._runtime import health

_SPELLINGS = {
    "prompt_tokens": "input",
    "input_tokens": "input",
    "completion_tokens": "output",
    "output_tokens": "output",
    "total_tokens": "total",
    "cache_read_input_tokens": "cache_read",
    "cache_creation_input_tokens": "cache_write",
    "prompt_token_count": "input",
    "candidates_token_count": "output",
    "thoughts_token_count": "reasoning",
    "cached_content_token_count": "cache_read",
    "total_token_count": "total",
}
_INPUT_DETAILS = {
    "cached_tokens": "cache_read",
    "cache_write_tokens": "cache_write",
    "audio_tokens": "input_audio",
    "image_tokens": "input_image",
}
_OUTPUT_DETAILS = {"reasoning_tokens": "reasoning", "audio_tokens": "output_audio", "image_tokens": "output_image"}
_DETAILS = {
    "prompt_tokens_details": _INPUT_DETAILS,
    "input_tokens_details": _INPUT_DETAILS,
    "completion_tokens_details": _OUTPUT_DETAILS,
    "output_tokens_details": _OUTPUT_DETAILS,
}


def usage_object(value: object) -> Mapping[str, Any]:
    parsed = json_object(value)
    if parsed is None and value not in (None, "null"):
        health.dropped("bad_usage")
    return parsed or {}


def provider_usage(raw: Mapping[str, Any]) -> Usage | None:
    counts = counts_in(raw, _SPELLINGS)
    for key, spellings in _DETAILS.items():
        counts |= counts_in(json_object(raw.get(key)) or {}, spellings)
    if "thoughts_token_count" in raw:
        counts["output"] = counts.get("output", 0) + counts.get("reasoning", 0)
    return usage_from(counts, cache_apart="input_tokens" in raw and "cache_read_input_tokens" in raw)
