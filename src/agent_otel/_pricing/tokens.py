"""Turns the token counts that libraries report into a consistent `Usage`."""

from collections.abc import Mapping

from agent_otel._model.usage import Usage
from agent_otel._model.values import number
from agent_otel._runtime import health

_MAX_TOKENS = 10**12  # far past any real call; a sum of larger junk would overflow OTLP's integers


def token_count(value: object) -> int | None:
    """A count where the value plainly is one. Anything else is skipped and counted."""
    if type(value) is int and 0 <= value < _MAX_TOKENS:
        return value
    if value is None:
        return None
    if not isinstance(value, bool):
        count = number(value)
        if count is not None and 0 <= count < _MAX_TOKENS and count == int(count):
            return int(count)
    health.dropped("bad_usage")
    return None


def usage_from(counts: Mapping[str, int], *, cache_apart: bool = False, remainder: str = "") -> Usage | None:
    """Make reported counts consistent. They are keyed by `Usage`'s fields, and by `total` for a grand total.

    Anthropic's own input count leaves out the cache, and Gemini's output count the thinking. Either shows in a part
    that is larger than its whole, or in a grand total that only adds up with the part on top. Where the part
    has no count of its own, `remainder` says what the rest of the grand total is: `input` or `reasoning`.
    """
    get = counts.get
    if len(counts) == 2 and get("input") and "output" in counts and not cache_apart:
        return Usage(counts["input"], counts["output"])
    tokens_in = get("input", 0)
    tokens_out = get("output", 0)
    total = get("total", 0)
    cached_audio = get("cached_audio", 0)
    cached_image = get("cached_image", 0)
    reasoning = get("reasoning", 0)
    cache_read = max(get("cache_read", 0), cached_audio + cached_image)
    cache_write = get("cache_write", 0)
    cached = cache_read + cache_write
    unexplained = total - tokens_in - tokens_out
    if remainder == "reasoning" and unexplained > 0 and not reasoning:
        reasoning = unexplained
    if remainder == "input" and unexplained > 0 and not cached:
        tokens_in += unexplained
    if cache_apart or cached > tokens_in or (unexplained == cached != reasoning):
        tokens_in += cached
    if reasoning > tokens_out or unexplained == reasoning:
        tokens_out += reasoning
    if not tokens_in and not tokens_out:
        return None
    # No part may exceed what is left of its total, or the remainder, text, would be negative.
    input_audio = min(max(get("input_audio", 0) - cached_audio, 0), tokens_in - cached)
    input_image = min(max(get("input_image", 0) - cached_image, 0), tokens_in - cached - input_audio)
    output_audio = min(get("output_audio", 0), tokens_out - reasoning)
    output_image = min(get("output_image", 0), tokens_out - reasoning - output_audio)
    return Usage(
        tokens_in, tokens_out, cache_read, cache_write, reasoning,
        input_audio, output_audio, input_image, output_image, cached_audio, cached_image,
        min(get("cache_write_1h", 0), cache_write), get("web_searches", 0),
    )  # fmt: skip
