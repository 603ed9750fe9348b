"""Reads the spans of Traceloop's OpenLLMetry."""

from agent_otel._dialects import bedrock, crewai, genai, llamaindex
from agent_otel._dialects.base import Dialect, Reading, SpanView
from agent_otel._dialects.fields import counts_in, first_event_ns, first_text
from agent_otel._model import keys
from agent_otel._model.operation import Kind
from agent_otel._pricing.tokens import usage_from

_KIND_KEY = "traceloop.span.kind"
_KINDS: dict[str, Kind] = {
    "workflow": "workflow",
    "task": "step",
    "agent": "agent",
    "tool": "tool",
    "guardrail": "processor",
}
_REQUEST_TYPES = ("chat", "completion", "embedding", "embeddings")
_SPELLINGS = genai.SPELLINGS | {"llm.usage.total_tokens": "total", "llm.usage.reasoning_tokens": "reasoning"}
_CHUNK_EVENTS = ("gen_ai.content.completion.chunk", "llm.content.completion.chunk")
_LIBRARIES = ("openai", "anthropic", "langchain", "litellm", "llamaindex", "crewai", "bedrock", "google_generativeai")


def read(span: SpanView) -> Reading | None:
    if ".crewai" in span.scope and (reading := crewai.for_traceloop(span)) is not None:
        return reading
    reading = _read_entity(span)
    if reading is not None and span.scope.endswith(".llamaindex"):
        return llamaindex.for_traceloop(reading, span)
    reading = reading or _read_call(span)
    if reading is not None and (agent := first_text(span.attributes, "traceloop.association.properties.lc_agent_name")):
        if reading.kind == "step" and reading.name == agent and not reading.repeats_parent:
            return None  # a nested agent's second span
        reading.agent = agent
        reading.agent_is_certain = True
    return reading


def _read_entity(span: SpanView) -> Reading | None:
    """Read a span that is not a model call: a workflow, task, agent, tool or guardrail."""
    attributes = span.attributes
    operation = first_text(attributes, keys.OPERATION) or ""
    if genai.OPERATIONS.get(operation) == "model":
        return None
    if "handoff" in operation or attributes.get(_KIND_KEY) == "handoff":
        return Reading("step", "handoff", hands_off=True)
    if "retriev" in operation:
        return Reading("step", first_text(attributes, "traceloop.entity.name") or span.name.rpartition(" ")[2])
    declared = first_text(attributes, _KIND_KEY)
    stem, _, suffix = span.name.rpartition(".")
    if span.name.startswith("execute_task "):
        stem = span.name.partition(" ")[2]
        suffix = "task"
    kind = _KINDS.get(declared or suffix)
    if kind is None or (declared is None and operation):
        return None
    name = first_text(attributes, "traceloop.entity.name", *genai.NAME_KEYS.get(kind, ())) or stem or span.name
    reading = genai.describe(kind, name, attributes, _SPELLINGS)
    reading.tentative = declared is None
    if kind == "workflow" and span.scope.endswith(".langchain"):  # for a graph, the second of two spans
        reading.kind = "step"
        reading.repeats_parent = True
        reading.agent = None
    reading.chain = reading.kind == "step"
    return reading


def _read_call(span: SpanView) -> Reading | None:
    attributes = span.attributes
    request_type = first_text(attributes, "llm.request.type")
    if request_type is None or keys.OPERATION in attributes:
        reading = genai.read(span, _SPELLINGS)
    elif request_type in _REQUEST_TYPES or request_type in genai.OPERATIONS:
        reading = genai.describe("model", first_text(attributes, keys.REQUEST_MODEL), attributes, _SPELLINGS)
        reading.embedding = "embedding" in request_type
    else:
        return None
    if reading is None or reading.kind != "model":
        return reading
    if reading.name == "unknown":
        reading.name = None
        reading.model = None
    if span.events and not span.has_lost_events:  # it adds one for each chunk, so a long stream loses its first
        reading.first_token_ns = first_event_ns(span, *_CHUNK_EVENTS)
    if span.scope.endswith(".bedrock"):
        bedrock.refine(reading, attributes)
    elif span.scope.endswith((".google_generativeai", ".vertexai")):  # the thinking is only in the grand total
        reading.usage = usage_from(counts_in(attributes, _SPELLINGS), remainder="reasoning")
    return reading


DIALECT = Dialect(
    read,
    scopes=("traceloop.", *(f"opentelemetry.instrumentation.{library}" for library in _LIBRARIES)),
    markers=(_KIND_KEY, "llm.request.type"),
)
