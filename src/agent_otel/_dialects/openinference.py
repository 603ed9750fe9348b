"""Reads the spans of OpenInference's instrumentors."""

import re
from collections.abc import Callable

from agent_otel._dialects import crewai, dspy, genai, haystack, langchain, llamaindex
from agent_otel._dialects.base import Dialect, Reading, SpanView
from agent_otel._dialects.fields import counts_in, first_cost, first_event_ns, first_text, json_member, json_object
from agent_otel._dialects.provider_usage import provider_usage
from agent_otel._model.operation import Kind
from agent_otel._pricing.tokens import usage_from

_KIND_KEY = "openinference.span.kind"
_KINDS: dict[str, Kind] = {
    "LLM": "model",
    "EMBEDDING": "model",
    "TOOL": "tool",
    "AGENT": "agent",
    "CHAIN": "step",
    "RETRIEVER": "step",
    "RERANKER": "step",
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
# For these clients, the response in `output.value` says more than the attributes do. This is its member with usage.
_RAW_USAGE = {
    "anthropic": "usage",
    "bedrock": "usage",
    "mistralai": "usage",
    "cohere": "billed_units",
    "google_genai": "usage_metadata",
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
    reading.chain = declared == "CHAIN"
    reading.embedding = declared == "EMBEDDING"
    if kind == "model" or reading.usage is not None:
        _add_model(reading, span)
    if (refine := _FRAMEWORKS.get(_library_of(span))) is not None:
        return refine(reading, span)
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
        reading.service_tier = first_text(parameters, "service_tier")
        _add_response(reading, span)
        if span.events:
            reading.first_token_ns = first_event_ns(span, "First Token Stream Event")


def _add_response(reading: Reading, span: SpanView) -> None:
    """Add what only the provider's own response tells."""
    library = _library_of(span)
    response = span.attributes.get("output.value")
    if library == "cohere":
        reading.provider = library  # which its embedding spans leave out
    if library in _RAW_USAGE and isinstance(raw := json_member(response, _RAW_USAGE[library]), dict):
        usage = provider_usage(raw)
        # The member could be a tool's argument, so it must agree with the span. Cohere's span has unbilled tokens too.
        if usage is not None and (reading.usage is None or usage[:2] == reading.usage[:2] or library == "cohere"):
            reading.usage = usage
            reading.service_tier = first_text(raw, "service_tier") or reading.service_tier
    elif library == "openai":
        if reading.service_tier is not None and isinstance(tier := json_member(response, "service_tier"), str):
            reading.service_tier = tier
    elif reading.provider == "aws" and reading.usage is not None:  # LangChain leaves the cache out of all but the total
        reading.usage = usage_from(counts_in(span.attributes, _SPELLINGS), remainder="input")
    if library == "openai" and reading.server_address == "openrouter.ai":
        usage_member = json_member(response, "usage")
        if isinstance(usage_member, dict) and "cost" in usage_member:
            reading.cost = first_cost(usage_member, "cost")
            reading.cost_is_estimate = False


def _library_of(span: SpanView) -> str:
    return span.scope.removeprefix("openinference.instrumentation.").partition(".")[0]


def _for_openai_agents(reading: Reading, span: SpanView) -> Reading:
    if reading.kind == "agent" and span.own_parent is None:  # the trace, which holds the agents
        reading.kind = "workflow"
    if reading.kind == "tool" and span.name.startswith("handoff") and "tool.name" not in span.attributes:
        return Reading("step", "handoff", hands_off=True)
    reading.repeats_parent = reading.kind == "step"
    return reading


def _for_smolagents(reading: Reading, _span: SpanView) -> Reading:
    if reading.kind in ("agent", "step"):
        reading.name = re.sub(r"\.run$|(?<=^Step) \d+$", "", reading.name or "")
    return reading


def _for_autogen(reading: Reading, span: SpanView) -> Reading:
    """Its spans are `NAME.method` for an agent, and `Class.method` for a team."""
    if reading.kind in ("agent", "step") and reading.name == span.name:
        reading.name = span.name.rpartition(".")[0] or span.name
    reading.repeats_parent = reading.kind in ("agent", "step")  # `run` calls `run_stream`
    return reading


def _guess(span: SpanView, agent_beneath: str | None) -> Reading | None:
    library = _library_of(span)
    if library == "llama_index":
        return llamaindex.guess_for_openinference(span)
    if library == "haystack":
        return haystack.for_openinference(Reading("step", span.name, tentative=True, chain=True), span)
    return langchain.guess(span, agent_beneath)


_FRAMEWORKS: dict[str, Callable[[Reading, SpanView], Reading | None]] = {
    "openai_agents": _for_openai_agents,
    "smolagents": _for_smolagents,
    "autogen_agentchat": _for_autogen,
    "crewai": crewai.for_openinference,
    "dspy": dspy.for_openinference,
    "haystack": haystack.for_openinference,
    "llama_index": llamaindex.for_openinference,
}

DIALECT = Dialect(read, scopes=("openinference.",), markers=(_KIND_KEY,), guess=_guess)
