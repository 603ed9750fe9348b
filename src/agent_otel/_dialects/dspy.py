"""Reads the official instrumentor's spans of DSPy, and corrects OpenInference's.

DSPy caches by default, and a cache hit has a whole span, with the response id and the usage of the first call.
"""

import re

from agent_otel._dialects import genai
from agent_otel._dialects.base import Dialect, Reading, SpanView
from agent_otel._dialects.fields import first_text
from agent_otel._pricing.tokens import usage_from

_AGENTS = ("ReAct", "CodeAct", "ProgramOfThought", "Avatar", "RLM")
_RESPONSE_END = re.compile(r"usage=Usage\(([^()]*)\),(?:\\n|\s)*id='([^']*)'")
_COUNT = re.compile(r"(\w+)_tokens=(\d{1,11})\b")
_TAIL_LENGTH = 2048


def read(span: SpanView) -> Reading | None:
    reading = genai.read(span)
    if reading is not None and reading.kind == "model":
        reading.may_be_cached = True
    return reading


def for_openinference(reading: Reading, span: SpanView) -> Reading | None:
    """Its spans are `Class.method`, or `NAME.__call__` for a tool."""
    owner = span.name.rpartition(".")[0] or span.name
    if reading.kind == "model":
        reading.may_be_cached = True
        _read_response(reading, first_text(span.attributes, "output.value") or "")
        return reading
    if owner.endswith("Adapter") or (owner.endswith(")") and span.own_parent is not None):
        return None  # the inner workings of one prediction
    if reading.name == span.name:
        reading.name = owner
    if reading.kind == "step" and owner.startswith(_AGENTS):
        reading.kind = "agent"
        reading.chain = False
    return reading


def _read_response(reading: Reading, text: str) -> None:
    """The usage and the id are only in the Python `repr` of the response."""
    if reading.usage is None and (found := _RESPONSE_END.search(text[-_TAIL_LENGTH:])):
        reading.usage = usage_from({field: int(count) for field, count in _COUNT.findall(found[1])})
        reading.response_id = found[2]


DIALECT = Dialect(read, scopes=("opentelemetry.instrumentation.genai.dspy",))
