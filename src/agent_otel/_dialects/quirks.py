"""What the pipeline must know of particular libraries before a span has been read, or apart from its reading."""

from opentelemetry.trace import Status, StatusCode

from agent_otel._dialects.base import Attributes
from agent_otel._model import keys

# What frameworks call an agent that was given no name, in lower case and without separators.
DEFAULT_AGENT_NAMES = ("", "agent", "invokeagent", "langgraph", "strandsagents")
# These mark a failure on a span whose status stays unset. Logfire sets that only on the copy that it exports.
_LOGFIRE_LEVEL = "logfire.level_num"
_HAYSTACK_TOOL_ERROR = "haystack.tool.error"
MISTRAL_ERROR_TYPE = "mistral_ai.error.type"
FAILURE_KEYS = (_LOGFIRE_LEVEL, _HAYSTACK_TOOL_ERROR, MISTRAL_ERROR_TYPE)
_ERROR_LEVEL = 17
_PROVIDERS = {
    **dict.fromkeys(("aws", "bedrock", "amazon_bedrock"), "aws.bedrock"),
    **dict.fromkeys(("google", "google_genai", "gemini"), "gcp.gemini"),
    **dict.fromkeys(("vertexai", "vertex_ai", "google_vertexai"), "gcp.vertex_ai"),
    **dict.fromkeys(("mistral", "mistralai"), "mistral_ai"),
    "azure": "azure.ai.openai",
    "xai": "x_ai",
}
# These record the exception of a stream that the provider refuses, and then never end its span.
RECORDING_REFUSED_STREAMS = frozenset(("openinference.instrumentation.bedrock",))
# These do not make their spans current, so a client's span of the same call has no parent.
NEVER_CURRENT = frozenset(("openinference.instrumentation.langchain",))


def is_marked_failed(attributes: Attributes) -> bool:
    level = attributes.get(_LOGFIRE_LEVEL)
    if isinstance(level, int) and level >= _ERROR_LEVEL:
        return True
    return bool(attributes.get(_HAYSTACK_TOOL_ERROR) or attributes.get(MISTRAL_ERROR_TYPE))


def is_stream_left_early(status: Status) -> bool:
    """The official instrumentors report that as an error."""
    return status.status_code is StatusCode.ERROR and status.description == "abandoned stream"


def is_client_disconnect(scope: str, attributes: Attributes, passing: BaseException | None) -> bool:
    """FastAPI marks a request whose client left mid-stream with a `ConnectionError` that nothing has raised."""
    if scope != "fastapi" or attributes.get(keys.ERROR_TYPE) != "ConnectionError" or passing is not None:
        return False
    code = attributes.get("http.response.status_code")
    return isinstance(code, int) and code < 500


def package_hiding_failures(scope: str) -> str | None:
    """The package that a scope traces, if it does not tell its tracers of the exception that ends a run."""
    return "agents" if "openai_agents" in scope else None


def tool_name_in(span_name: str) -> str:
    """The name of the tool, should a span that has no attributes yet turn out to be a tool call."""
    return span_name.removeprefix("execute_tool ").removesuffix(".tool")


def is_handoff_tool(name: str) -> bool:
    """By the names that LangGraph, LlamaIndex, AutoGen, Strands and ADK give such a tool."""
    return name.startswith(("handoff", "transfer_to_", "transfer_back_to_"))


def sums_usage_on_agents(libraries: frozenset[str]) -> bool:
    """Whether one of these writes its calls' usage on the agent's span, although it makes no spans of those calls."""
    return "opentelemetry.instrumentation.agno" in libraries


def conventional_provider(provider: str) -> str:
    """A provider's name as the GenAI conventions spell it."""
    name = provider.lower()
    return _PROVIDERS.get(name, name)


def is_made_after_its_call(span_name: str) -> bool:
    """LiteLLM's first tracer makes these in its logging worker, which an exception would end."""
    return span_name in ("litellm_request", "raw_gen_ai_request")
