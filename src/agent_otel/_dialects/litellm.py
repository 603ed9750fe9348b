"""LiteLLM. Its call types are among `genai.OPERATIONS`, because it also writes on others' spans."""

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
        return None if span.under_own_scope else _read_raw(span)
    reading = genai.read(span)
    if reading is not None:
        # The first version's span is backdated: the call is over, and another library may have counted it.
        reading.tentative |= span.name == "litellm_request"
        if span.attributes.get("litellm.cache_hit") is True:  # no provider was asked, so nothing was billed
            reading.usage, reading.cost = None, 0
    return reading


def _read_raw(span: SpanView) -> Reading:
    """Under an application's span, this copy of the provider's response may be all that tells of the call."""
    fields = {key.split(".", 2)[2]: value for key, value in span.attributes.items() if _RAW_KEY.match(key)}
    reading = Reading("model", None, tentative=True)
    reading.response_model, reading.response_id = first_text(fields, "model"), first_text(fields, "id")
    if (text := first_text(fields, "usage")) and len(text) < _MAX_USAGE_LENGTH:
        try:
            reading.usage = provider_usage(usage_object(ast.literal_eval(text)))
        except (ValueError, TypeError, SyntaxError, RecursionError, MemoryError):
            health.dropped("bad_usage")
    return reading


DIALECT = Dialect(read, scopes=("litellm",))
