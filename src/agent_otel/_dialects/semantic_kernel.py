"""Reads Semantic Kernel's spans of functions, which follow the GenAI conventions but for prompts."""

import re

from agent_otel._dialects import genai
from agent_otel._dialects.base import Dialect, Reading, SpanView

_MADE_UP_NAME = re.compile(r"(?:\w+-)?[A-Za-z]{16}")


def read(span: SpanView) -> Reading | None:
    reading = genai.read(span)
    if reading is None or reading.kind != "tool" or "gen_ai.tool.call.id" in span.attributes:
        return reading
    if _MADE_UP_NAME.fullmatch(reading.name or ""):  # `invoke_prompt` makes a function with a random name
        return Reading("step", "invoke_prompt")
    return reading


DIALECT = Dialect(read, scopes=("semantic_kernel.functions.",))
