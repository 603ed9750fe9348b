"""The model clients and agent frameworks that we know, and what makes each one give spans."""

import os
import re
import sys
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from importlib.metadata import PackageNotFoundError, version

_OFFICIAL = "opentelemetry-instrumentation-genai-"
_OPENINFERENCE = "openinference-instrumentation-"
_INSTRUMENTOR_PACKAGE = re.compile(r"(?:opentelemetry|openinference)-instrumentation-(?:genai-)?(.+?)(?:-v2)?")


@dataclass(frozen=True, eq=False)
class Library:
    """One library. It gives spans through an instrumentor, or by itself: by default, or after a switch."""

    module: str
    package: str
    install: str | None = None  # the instrumentor that we advise
    aliases: tuple[str, ...] = ()  # what instrumentors' packages call it, besides `package`
    traces_itself_since: tuple[int, ...] | None = None  # the oldest version known to do so with no switch
    variables: Mapping[str, str] = field(default_factory=dict)  # a switch in the environment
    call: str | None = None  # a switch in the application's code, which we cannot see
    needs_client: bool = False  # its spans, or those of the instrumentor that we advise, leave out model calls
    is_client: bool = False
    shows_use: Callable[[], bool] = lambda: True  # for a library whose import alone says nothing of models

    @property
    def is_installed(self) -> bool:
        return installed_version(self.package) is not None

    @property
    def is_in_use(self) -> bool:
        return self.module in sys.modules and self.is_installed and self.shows_use()

    @property
    def traces_itself(self) -> bool:
        """Whether it is known to, in this environment."""
        if self.traces_itself_since is not None:
            release = re.findall(r"\d+", installed_version(self.package) or "")
            return tuple(map(int, release)) >= self.traces_itself_since
        is_set = [os.environ.get(name, "").lower() == value for name, value in self.variables.items()]
        return self.call is None and bool(is_set) and all(is_set)

    def advice(self, traced: Collection["Library"] = ()) -> str:
        """What to do so that it gives spans, where those libraries give theirs already."""
        steps = [f"set {name}={value}" for name, value in self.variables.items()]
        if self.install:
            steps.append(f"pip install {self.install}")
        if self.call:
            steps.append(self.call)
        if self.lacks_client(traced):
            steps.append(CLIENT_ADVICE)
        return ", and ".join(steps)

    def lacks_client(self, traced: Collection["Library"]) -> bool:
        return self.needs_client and not any(library.is_client for library in traced)


def _has_bedrock_client() -> bool:
    """botocore makes a class for each service that the program uses."""
    base = getattr(sys.modules.get("botocore.client"), "BaseClient", None)
    if base is None:
        return False
    return any(made.__name__ == "BedrockRuntime" for made in base.__subclasses__())


def _never() -> bool:
    return False


CLIENT_ADVICE = f"for its model calls add the client's instrumentor too, such as {_OFFICIAL}openai"
_ALWAYS = (0,)

# Frameworks come first: each imports clients that the program may never call.
LIBRARIES = (
    Library("agents", "openai-agents", f"{_OFFICIAL}openai-agents", needs_client=True),
    Library("langchain_core", "langchain-core", f"{_OFFICIAL}langchain langchain", ("langchain",)),
    Library("crewai", "crewai", f"{_OPENINFERENCE}crewai", needs_client=True),
    Library(
        "llama_index.core",
        "llama-index-core",
        f"{_OFFICIAL}llama-index",
        ("llama-index", "llamaindex"),
        needs_client=True,
    ),
    Library("agno", "agno", f"{_OFFICIAL}agno", needs_client=True),
    Library("dspy", "dspy", f"{_OFFICIAL}dspy"),
    Library("smolagents", "smolagents", f"{_OPENINFERENCE}smolagents"),
    Library("instructor", "instructor", f"{_OPENINFERENCE}instructor", needs_client=True),
    Library(
        "haystack",
        "haystack-ai",
        "opentelemetry-haystack",
        ("haystack",),
        call="call haystack.tracing.enable_tracing(OpenTelemetryTracer(tracer))",
        needs_client=True,
    ),
    Library("pydantic_ai", "pydantic-ai-slim", call="call Agent.instrument_all()"),
    Library(
        "semantic_kernel",
        "semantic-kernel",
        variables={"SEMANTICKERNEL_EXPERIMENTAL_GENAI_ENABLE_OTEL_DIAGNOSTICS": "true"},
    ),
    Library("autogen_agentchat", "autogen-agentchat", "-U autogen-agentchat", (), (0, 7), needs_client=True),
    Library("agent_framework", "agent-framework-core", "-U agent-framework-core", traces_itself_since=(1, 26)),
    Library("strands", "strands-agents", traces_itself_since=_ALWAYS),
    Library("google.adk", "google-adk", traces_itself_since=_ALWAYS),
    Library("mcp", "mcp", "-U mcp", traces_itself_since=(2,), shows_use=_never),
    Library(
        "mlflow",
        "mlflow-tracing",
        variables={"MLFLOW_USE_DEFAULT_TRACER_PROVIDER": "false"},
        call="set an OTLP traces endpoint, and call mlflow.openai.autolog() or your library's",
        shows_use=_never,
    ),
    Library("litellm", "litellm", call='add "otel" to litellm.callbacks', is_client=True),
    Library("openai", "openai", f"{_OFFICIAL}openai", is_client=True),
    Library("anthropic", "anthropic", f"{_OFFICIAL}anthropic", traces_itself_since=(2, 23), is_client=True),
    Library(
        "google.genai",
        "google-genai",
        f"{_OPENINFERENCE}google-genai",  # the official one refuses google-genai 3
        ("google-generativeai",),
        is_client=True,
    ),
    Library(
        "boto3", "boto3", f"{_OFFICIAL}bedrock", ("bedrock", "botocore"), is_client=True, shows_use=_has_bedrock_client
    ),
    Library("mistralai", "mistralai", variables={"MISTRAL_SDK_TELEMETRY": "global"}, is_client=True),
    Library("groq", "groq", f"{_OPENINFERENCE}groq", is_client=True),
    Library("cohere", "cohere", f"{_OPENINFERENCE}cohere", is_client=True),
    Library("ollama", "ollama", f"{_OPENINFERENCE}ollama", is_client=True),
)


def instrumented_by(package: str) -> Library | None:
    """The library that an instrumentor's package is named for. Entry points' names clash: `boto3` is also SQS."""
    named = _INSTRUMENTOR_PACKAGE.fullmatch(package)
    if named is None:
        return None
    return next((library for library in LIBRARIES if named[1] in (library.package, *library.aliases)), None)


def is_for_agents(package: str) -> bool:
    """Whether an instrumentor's package is for a model client or a framework, even one that we do not know."""
    return package.startswith((_OFFICIAL, _OPENINFERENCE)) or instrumented_by(package) is not None


def installed_version(package: str) -> str | None:
    try:
        return version(package)
    except PackageNotFoundError:
        return None
