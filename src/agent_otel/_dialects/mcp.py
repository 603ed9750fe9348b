"""Reads the spans of the MCP SDK. A `tools/call` is a tool call, on the client's side and on the server's."""

from agent_otel._dialects import genai
from agent_otel._dialects.base import Dialect, Reading, SpanView
from agent_otel._dialects.fields import first_text
from agent_otel._model import keys

_METHOD = "tools/call"


def read(span: SpanView) -> Reading | None:
    if span.attributes.get("mcp.method.name") != _METHOD:
        return genai.read_by_attributes(span)
    name = first_text(span.attributes, keys.TOOL_NAME) or span.name.partition(f"{_METHOD} ")[2] or None
    reading = genai.describe("tool", name, span.attributes)
    reading.serves_tool = True
    reading.repeats_parent = True  # where one process holds both sides
    return reading


DIALECT = Dialect(read, scopes=("mcp-python-sdk",))
