"""Reads Haystack's own spans, and corrects OpenInference's.

The user names the tracer, so its spans are known by their names. They have usage only where content is traced.
"""

from agent_otel._dialects.base import Dialect, Reading, SpanView
from agent_otel._dialects.fields import first_text, json_member, json_object
from agent_otel._dialects.provider_usage import provider_usage

_COMPONENT = "haystack.component.run"


def read(span: SpanView) -> Reading | None:
    attributes = span.attributes
    match span.name:
        case "haystack.pipeline.run" | "haystack.async_pipeline.run":
            metadata = json_object(attributes.get("haystack.pipeline.metadata")) or {}
            return Reading("step", first_text(metadata, "name") or "pipeline", chain=True)
        case "haystack.component.run":
            return _read_component(span)
        case "haystack.agent.run" if span.own_parent != _COMPONENT:  # otherwise the component is the agent
            return Reading("agent", "Agent")
        case "haystack.agent.step.llm":
            return _read_call(attributes.get("haystack.agent.step.llm.output"))
        case "haystack.agent.step.tool":
            return Reading("tool", first_text(attributes, "haystack.tool.name"))
    return None


def _read_component(span: SpanView) -> Reading:
    name = first_text(span.attributes, "haystack.component.name")
    component_type = first_text(span.attributes, "haystack.component.type") or ""
    if component_type.endswith(("Generator", "Embedder")):
        reading = _read_call(span.attributes.get("haystack.component.output"))
        reading.embedding = component_type.endswith("Embedder")
        return reading
    if component_type.endswith("Agent"):
        return Reading("agent", name)
    return Reading("step", name, tentative=not component_type)


def _read_call(output: object) -> Reading:
    """The output has the model and the usage under `meta`. An embedder's also has all its vectors, before that."""
    reading = Reading("model", None)
    meta = json_member(output, "meta")
    if isinstance(meta, list) and meta:  # from a generator that is no chat
        meta = meta[0]
    if isinstance(meta, dict):
        reading.response_model = first_text(meta, "model")
        reading.usage = provider_usage(json_object(meta.get("usage")) or {})
    return reading


def for_openinference(reading: Reading, span: SpanView) -> Reading:
    """Its spans are `Class.run`, and it calls an agent a chain."""
    if reading.kind == "step":
        reading.name = span.name.rpartition(".")[0] or span.name
        if reading.name.endswith("Agent"):
            reading.kind = "agent"
            reading.chain = False
    return reading


DIALECT = Dialect(read, scopes=("haystack",), span_names=("haystack.",))
