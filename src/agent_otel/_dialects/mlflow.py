"""Reads the spans of MLflow Tracing. Each value is JSON, and they are set as the span ends.

It also writes its keys on other libraries' spans, so only its scope claims a span.
"""

import json

from agent_otel._dialects import langchain
from agent_otel._dialects.base import Attributes, Dialect, Reading, SpanView
from agent_otel._dialects.fields import first_text, json_object
from agent_otel._dialects.provider_usage import provider_usage, usage_object
from agent_otel._model import keys
from agent_otel._model.operation import Kind

_KINDS: dict[str, Kind] = {
    **dict.fromkeys(("CHAT_MODEL", "LLM", "EMBEDDING"), "model"),
    **dict.fromkeys(("CHAIN", "TASK", "RETRIEVER", "RERANKER"), "step"),
    "WORKFLOW": "workflow",
    "AGENT": "agent",
    "TOOL": "tool",
    "GUARDRAIL": "processor",
}


def read(span: SpanView) -> Reading | None:
    attributes = span.attributes
    declared = _text(attributes, "mlflow.spanType") or ""
    if declared not in _KINDS:
        return None
    reading = Reading(
        _KINDS[declared], span.name, chain=declared == "CHAIN", session_id=_text(attributes, keys.SESSION_ID)
    )
    metadata = json_object(attributes.get("metadata")) or {}
    if reading.kind == "model":
        reading.name = _text(attributes, "model") or first_text(metadata, "ls_model_name")
        reading.model = reading.name
        reading.response_model = _text(attributes, "mlflow.llm.model")
        reading.provider = _text(attributes, "mlflow.llm.provider")
        reading.embedding = declared == "EMBEDDING"
        reading.usage = provider_usage(usage_object(attributes.get("mlflow.chat.tokenUsage")), is_normalized=True)
    return langchain.refine(reading, first_text(metadata, "lc_agent_name"), first_text(metadata, "langgraph_node"))


def _text(attributes: Attributes, key: str) -> str | None:
    value = first_text(attributes, key)
    try:
        return first_text({key: json.loads(value or "null")}, key)
    except (ValueError, RecursionError):  # not from MLflow, which would have encoded it
        return value


DIALECT = Dialect(read, scopes=("mlflow.",), guess=langchain.guess)
