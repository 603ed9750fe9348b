"""Reads the spans of OpenInference's instrumentors."""

import re

from agent_otel._dialects import genai, langchain
from agent_otel._dialects.base import Dialect, Reading, SpanView
from agent_otel._dialects.fields import first_text, json_object
from agent_otel._model.operation import Kind

_KIND_KEY = "openinference.span.kind"
_KINDS: dict[str, Kind] = {
    "LLM": "model",
    "EMBEDDING": "model",
    "TOOL": "tool",
    "AGENT": "agent",
    "CHAIN": "step",
    "GUARDRAIL": "processor",
}
_SPELLINGS = genai.SPELLINGS | {
    "llm.token_count.prompt": "input",
    "llm.token_count.completion": "output",
    "llm.token_count.total": "total",
    "llm.token_count.prompt_details.cache_read": "cache_read",
    "llm.token_count.prompt_details.cache_write": "cache_write",
    "llm.token_count.prompt_details.audio": "input_audio",
    "llm.token_count.completion_details.reasoning": "reasoning",
    "llm.token_count.completion_details.audio": "output_audio",
}


def read(span: SpanView) -> Reading | None:
    attributes = span.attributes
    declared = (first_text(attributes, _KIND_KEY) or "").upper()
    if not declared:
        return genai.read_by_attributes(span)
    if declared not in _KINDS:
        return None
    kind = _KINDS[declared]
    name = first_text(attributes, f"{kind}.name") or span.name
    reading = genai.describe(kind, name, attributes, _SPELLINGS)
    reading.chain = kind == "step"
    reading.embedding = declared == "EMBEDDING"
    if kind == "model" or reading.usage is not None:
        _add_model(reading, span)
    if span.scope.endswith(".openai_agents"):
        return _for_openai_agents(reading, span)
    if span.scope.endswith(".smolagents") and kind in ("agent", "step"):
        reading.name = re.sub(r"\.run$|(?<=^Step) \d+$", "", name)
    metadata = json_object(attributes.get("metadata")) or {}
    return langchain.refine(reading, first_text(metadata, "lc_agent_name"), first_text(metadata, "langgraph_node"))


def _add_model(reading: Reading, span: SpanView) -> None:
    attributes = span.attributes
    parameters_json = first_text(attributes, "llm.invocation_parameters", "embedding.invocation_parameters")
    parameters = json_object(parameters_json) or {}
    if "created_at" in parameters:  # the response itself, not the request's parameters
        reading.response_id = first_text(parameters, "id")
        parameters = {}
    requested = first_text(attributes, "llm.request.model_name")
    if requested is None:
        requested = first_text(parameters, "model", "model_name", "model_id")
    reading.model = requested
    reading.response_model = first_text(attributes, "llm.response.model_name", "llm.model_name", "embedding.model_name")
    reading.provider = first_text(attributes, "llm.provider", "llm.system") or reading.provider
    if reading.kind == "model":
        reading.name = requested


def _for_openai_agents(reading: Reading, span: SpanView) -> Reading | None:
    if reading.kind == "agent" and not span.under_own_scope:  # the trace, which holds the agents
        reading.kind = "workflow"
    if reading.kind == "tool" and span.name.startswith("handoff") and "tool.name" not in span.attributes:
        return None
    reading.repeats_parent = reading.kind == "step"
    return reading


DIALECT = Dialect(read, scopes=("openinference.",), markers=(_KIND_KEY,), guess=langchain.guess)
