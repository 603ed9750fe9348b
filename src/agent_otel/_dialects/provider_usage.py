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
    "tool_use_prompt_token_count": "tool_prompt",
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
    "cache_creation": {"ephemeral_1h_input_tokens": "cache_write_1h"},
    "server_tool_use": {"web_search_requests": "web_searches"},
}
# Gemini lists its parts, each with a `modality` and a `token_count`.
_MODALITY_LISTS = {
    "prompt_tokens_details": "input",
    "candidates_tokens_details": "output",
    "cache_tokens_details": "cached",
}


def usage_object(value: object) -> Mapping[str, Any]:
    parsed = json_object(value)
    if parsed is None and value not in (None, "null"):
        health.dropped("bad_usage")
    return parsed or {}


def provider_usage(raw: Mapping[str, Any], *, is_normalized: bool = False) -> Usage | None:
    """With `is_normalized`, a library has made the input and the output totals, under a provider's names."""
    counts = counts_in(json_object(raw.get("billed_units")) or raw, _SPELLINGS)  # Cohere does not bill its preamble
    for key in _DETAILS.keys() & raw.keys():
        counts |= counts_in(json_object(raw[key]) or {}, _DETAILS[key])
    for key in _MODALITY_LISTS.keys() & raw.keys():
        counts |= _counts_by_modality(raw[key], _MODALITY_LISTS[key])
    if "candidates_token_count" in raw or "thoughts_token_count" in raw:
        counts["output"] = counts.get("output", 0) + counts.get("reasoning", 0)
        counts["input"] = counts.get("input", 0) + counts.pop("tool_prompt", 0)
    is_anthropics = "input_tokens" in raw and "cache_read_input_tokens" in raw
    return usage_from(counts, cache_apart=is_anthropics and not is_normalized)


def _counts_by_modality(parts: object, side: str) -> dict[str, int]:
    counts: dict[str, int] = {}
    for part in parts if isinstance(parts, list) else ():
        if isinstance(part, dict) and part.get("modality") in ("AUDIO", "IMAGE"):
            counts |= counts_in(part, {"token_count": f"{side}_{part['modality'].lower()}"})
    return counts
