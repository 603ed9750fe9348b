"""Reads LiteLLM's spans.

Its call types are listed in `genai.OPERATIONS`, because it also writes them on other libraries' spans.
"""

import ast
import re

from agent_otel._dialects import genai
from agent_otel._dialects.base import Dialect, Reading, SpanView
from agent_otel._dialects.fields import first_text
from agent_otel._dialects.provider_usage import provider_usage, usage_object
from agent_otel._runtime import health

_RAW_KEY = re.compile(r"llm\.\w+\.")
_MAX_USAGE_LENGTH = 4096


def read(span: SpanView) -> Reading | None:
    if span.name == "raw_gen_ai_request":
        if span.own_parent is not None:
            return None
        return _read_raw(span)
    reading = genai.read(span)
    if reading is not None:
        if reading.kind == "model" and span.attributes.get("litellm.cache_hit") is True:  # no provider was asked
            return None
        # The first version's span is backdated: the call is over, and another library may have counted it.
        if span.name == "litellm_request":
            reading.tentative = True
    return reading


def _read_raw(span: SpanView) -> Reading:
    """Read LiteLLM's copy of the provider's response. Under an application's span, it may be the call's only record."""
    fields = {key.split(".", 2)[2]: value for key, value in span.attributes.items() if _RAW_KEY.match(key)}
    reading = Reading("model", None, tentative=True)
    reading.response_model = first_text(fields, "model")
    reading.response_id = first_text(fields, "id")
    if (text := first_text(fields, "usage")) and len(text) < _MAX_USAGE_LENGTH:
        try:
            reading.usage = provider_usage(usage_object(ast.literal_eval(text)))
        except (ValueError, TypeError, SyntaxError, RecursionError, MemoryError):
            health.dropped("bad_usage")
    return reading


DIALECT = Dialect(read, scopes=("litellm",))
