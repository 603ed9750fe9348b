"""Reads the spans of Strands, which follow the GenAI conventions but for the time to first token."""

from agent_otel._dialects import genai
from agent_otel._dialects.base import Dialect, Reading, SpanView
from agent_otel._dialects.fields import milliseconds


def read(span: SpanView) -> Reading | None:
    reading = genai.read(span)
    if reading is not None and reading.kind == "model" and genai.SERVER_FIRST_TOKEN in span.attributes:
        reading.first_token_ms = milliseconds(span.attributes[genai.SERVER_FIRST_TOKEN], unit_ms=1)
        reading.may_be_unstreamed = True
    return reading


DIALECT = Dialect(read, scopes=("strands.",))
