"""Reads spans that follow the OTel GenAI conventions, current or older. Most other dialects build on this one.

Written by the official instrumentors, the Anthropic and Mistral SDKs, Pydantic AI, Google's ADK, AutoGen and
Microsoft's Agent Framework.
"""

from collections.abc import Mapping

from agent_otel._dialects.base import Attributes, Dialect, Reading, SpanView
from agent_otel._dialects.fields import counts_in, first_cost, first_text, host_of, milliseconds
from agent_otel._model import keys
from agent_otel._model.operation import Kind
from agent_otel._pricing.tokens import usage_from

OPERATIONS: dict[str, Kind] = {
    "invoke_workflow": "workflow",
    "invoke_graph": "workflow",
    "invoke_swarm": "workflow",
    "execute_event_loop_cycle": "step",
    "retrieval": "step",
    "invoke_agent": "agent",
    "execute_tool": "tool",
    "chat": "model",
    "text_completion": "model",
    "generate_content": "model",
    "embeddings": "model",
    # LiteLLM's call types
    **dict.fromkeys(("completion", "acompletion", "atext_completion", "embedding", "aembedding"), "model"),
    **dict.fromkeys(("responses", "aresponses", "anthropic_messages", "agenerate_content"), "model"),
}
_EMBEDDINGS = ("embeddings", "embedding", "aembedding")
NAME_KEYS: dict[Kind, tuple[str, ...]] = {
    "workflow": (keys.WORKFLOW_NAME, keys.AGENT_NAME),
    "step": (keys.NAME, "gen_ai.data_source.id"),
    "agent": (keys.AGENT_NAME,),
    "tool": (keys.TOOL_NAME,),
    "model": (keys.REQUEST_MODEL,),
}
_OTHER_SPELLINGS = {
    "input": ("prompt_tokens",),
    "output": ("completion_tokens",),
    "total": ("total_tokens",),
    "cache_read": ("cache_read_input_tokens", "details.cache_read_tokens", "details.cache_read_input_tokens"),
    "cache_write": (
        "cache_creation.input_tokens",
        "cache_creation_input_tokens",
        "cache_write_input_tokens",
        "details.cache_write_tokens",
        "details.cache_creation_input_tokens",
    ),
    "reasoning": ("reasoning_tokens", "details.reasoning_tokens", "details.thoughts_tokens"),
    "input_audio": ("details.input_audio_tokens", "details.audio_prompt_tokens"),
    "output_audio": ("details.output_audio_tokens", "details.audio_candidates_tokens"),
    "input_image": ("details.image_prompt_tokens",),
    "output_image": ("details.image_candidates_tokens",),
    "cached_audio": ("details.audio_cache_tokens",),
    "cached_image": ("details.image_cache_tokens",),
    "web_searches": ("details.web_search_requests",),
}
SPELLINGS = {key: field for field, key in keys.USAGE.items()} | {
    f"gen_ai.usage.{spelling}": field for field, spellings in _OTHER_SPELLINGS.items() for spelling in spellings
}
SPELLINGS["anthropic.usage.cache_creation.ephemeral_1h_input_tokens"] = "cache_write_1h"
_USAGE_KEYS = frozenset(SPELLINGS)
_ESTIMATE_KEYS = ("operation.cost", "gen_ai.cost.total_cost", "litellm.cost.total", "llm.cost.total")
# The response says which tier served the call, which may not be the one that was asked for.
_TIER_KEYS = tuple(
    f"{prefix}.{side}.service_tier"
    for side in ("response", "request")
    for prefix in ("openai", "gen_ai.openai", "anthropic")
)
_ADDRESS_KEYS = ("server.address", "gen_ai.openai.api_base")
SERVER_FIRST_TOKEN = "gen_ai.server.time_to_first_token"  # libraries differ on its unit, so it is not read here
_FIRST_CHUNK_KEYS = (keys.FIRST_CHUNK, "gen_ai.client.operation.time_to_first_chunk")
_RESEND_KEYS = ("http.request.resend_count", "retry_attempts")
_MAX_RETRIES = 1000
_RARER_KEYS = frozenset((keys.COST, *_ADDRESS_KEYS, *_ESTIMATE_KEYS, *_TIER_KEYS, *_FIRST_CHUNK_KEYS, *_RESEND_KEYS))
_OFFICIAL = "opentelemetry.instrumentation.genai."
_ANTHROPIC = "com.anthropic.sdk"
# OpenAI Agents gives this name to one call of its runner, in which one agent follows another only by a handoff.
_DEFAULT_RUN = "invoke_workflow Agent workflow"
_SIGNS_OF_A_CALL = (keys.REQUEST_MODEL, keys.RESPONSE_MODEL, keys.USAGE["input"], "gen_ai.usage.prompt_tokens")


def read(span: SpanView, spellings: Mapping[str, str] = SPELLINGS) -> Reading | None:
    attributes = span.attributes
    operation = attributes.get(keys.OPERATION)
    kind = OPERATIONS.get(operation) if isinstance(operation, str) else None
    name = None
    if kind is not None and "litellm.provider.model" not in attributes:
        name = first_text(attributes, *NAME_KEYS.get(kind, ()))
    if kind is not None and name is not None:  # as the conventions have it
        reading = describe(kind, name, attributes, spellings)
        reading.embedding = operation in _EMBEDDINGS
    elif (inferred := _infer(span, spellings)) is not None:
        reading = inferred
    else:
        return None
    if span.own_parent == _DEFAULT_RUN and reading.kind == "agent":
        reading.hands_off = True
    if reading.name == "(merged tools)":  # ADK's summary of parallel calls, each of which has its own span
        return None
    if "gen_ai.request.stream" in attributes and span.scope.startswith(_OFFICIAL):
        is_unanswered = "gen_ai.response.finish_reasons" not in attributes and reading.usage is None
        reading.cut_short = attributes["gen_ai.request.stream"] is True and is_unanswered
    elif attributes.get("gen_ai.request.stream") is True and span.scope.startswith(_ANTHROPIC):
        reading.cut_short = keys.USAGE["output"] not in attributes  # the input is counted in a stream's first event
    return reading


def _infer(span: SpanView, spellings: Mapping[str, str]) -> Reading | None:
    """For a span that lacks its operation or its name, or whose operation cannot be trusted."""
    attributes = span.attributes
    first_word, _, rest = span.name.partition(" ")
    operation = first_text(attributes, keys.OPERATION)
    is_call = not operation and not attributes.keys().isdisjoint(_SIGNS_OF_A_CALL)
    kind = OPERATIONS.get(operation or first_word)
    if kind is None and is_call:
        kind = "model"
    if kind is None and not operation and keys.TOOL_NAME in attributes:
        kind = "tool"
        operation = "execute_tool"
    if kind is None:
        return None
    if kind == "model" and "litellm.provider.model" in attributes:
        # LiteLLM overwrites the operation of whichever span is current, so the span's name is the better guide.
        kind = OPERATIONS.get(first_word, kind)
        if kind == "model" and not span.ended and not span.scope.startswith("litellm") and first_word not in OPERATIONS:
            return None  # an application's span, which may go on to hold other calls
    name = first_text(attributes, *NAME_KEYS.get(kind, ()))
    if name is None and first_word in OPERATIONS:
        if rest:
            name = rest
        elif kind != "model":
            name = first_word
    reading = describe(kind, name, attributes, spellings)
    reading.tentative = not operation and not is_call
    reading.embedding = "embedding" in (operation or first_word)
    return reading


def read_by_attributes(span: SpanView) -> Reading | None:
    """Read a span by its attributes alone, for a library whose span names mean nothing."""
    reading = read(span)
    if reading is None or reading.tentative:
        return None
    return reading


def describe(kind: Kind, name: str | None, attributes: Attributes, spellings: Mapping[str, str] = SPELLINGS) -> Reading:
    """A reading of a known kind and name, with all that the conventions' keys add."""
    reading = Reading(kind, name)
    if keys.SESSION_ID in attributes:
        reading.session_id = first_text(attributes, keys.SESSION_ID)
    if keys.CONVERSATION_ID in attributes:
        conversation_id = first_text(attributes, keys.CONVERSATION_ID)
        if conversation_id and not conversation_id.startswith("resp_"):  # the previous response, new at each turn
            reading.conversation_id = conversation_id
    if kind != "agent" and keys.AGENT_NAME in attributes:
        reading.agent = first_text(attributes, keys.AGENT_NAME)
    counts = None
    if spellings is not SPELLINGS or not _USAGE_KEYS.isdisjoint(attributes):
        counts = counts_in(attributes, spellings)
        reading.usage = usage_from(counts)
    if kind == "model" or counts:
        if kind == "model":
            reading.model = name
        else:
            reading.model = first_text(attributes, keys.REQUEST_MODEL)
            reading.holds_call = OPERATIONS.get(first_text(attributes, keys.OPERATION) or "") == "model"
        reading.response_model = first_text(attributes, keys.RESPONSE_MODEL)
        reading.response_id = first_text(attributes, keys.RESPONSE_ID)
        reading.provider = first_text(attributes, keys.PROVIDER, "gen_ai.system")
        if not _RARER_KEYS.isdisjoint(attributes):
            _describe_billing(reading, attributes)
            if kind == "model":
                _describe_delivery(reading, attributes)
    return reading


def _describe_billing(reading: Reading, attributes: Attributes) -> None:
    """What changes the price, and any cost that the span gives."""
    reading.service_tier = first_text(attributes, *_TIER_KEYS)
    if address := first_text(attributes, *_ADDRESS_KEYS):
        reading.server_address = host_of(address)
    reading.cost = first_cost(attributes, keys.COST)
    if reading.cost is None:
        reading.cost = first_cost(attributes, *_ESTIMATE_KEYS)
        reading.cost_is_estimate = True


def _describe_delivery(reading: Reading, attributes: Attributes) -> None:
    """How soon the answer began, and how many retries it took."""
    for key in _FIRST_CHUNK_KEYS:
        if key in attributes and attributes.get("gen_ai.request.stream") is not False:
            reading.first_token_ms = reading.first_token_ms or milliseconds(attributes[key], unit_ms=1000)
    for key in _RESEND_KEYS:
        if key in attributes and type(count := attributes[key]) is int and 0 < count <= _MAX_RETRIES:
            reading.retries = count


DIALECT = Dialect(
    read,
    scopes=(_OFFICIAL, _ANTHROPIC, "pydantic-ai", "gcp.vertex.agent", "agent_framework"),
    markers=(keys.OPERATION, keys.TOOL_NAME, *_SIGNS_OF_A_CALL),
    rank=2,
)
