"""Which instrumentors are installed, and which model libraries have none."""

import os
from importlib.metadata import entry_points

from agent_otel._config.extras import has_module

# By module: a word in the name of any instrumentor for it, and what to do without one.
_LIBRARIES = {
    "openai": ("openai", "pip install opentelemetry-instrumentation-genai-openai"),
    "agents": ("agents", "pip install opentelemetry-instrumentation-genai-openai-agents"),
    "langchain_core": ("langchain", "pip install opentelemetry-instrumentation-genai-langchain"),
    "google.genai": ("google", "pip install opentelemetry-instrumentation-google-genai"),
    "smolagents": ("smolagents", "pip install openinference-instrumentation-smolagents"),
    "llama_index": ("llama", "pip install openinference-instrumentation-llama-index"),
    "crewai": ("crewai", "pip install openinference-instrumentation-crewai"),
    "mistralai": ("mistral", "pip install openinference-instrumentation-mistralai"),
    "anthropic": (
        "anthropic",
        "recent versions trace themselves; else pip install opentelemetry-instrumentation-genai-anthropic",
    ),
    "litellm": ("litellm", 'it traces itself once litellm.callbacks holds "otel"'),
    "pydantic_ai": ("pydantic", "it traces itself once Agent.instrument_all() is called"),
}


def found() -> list[str]:
    disabled = {name.strip() for name in os.environ.get("OTEL_PYTHON_DISABLED_INSTRUMENTATIONS", "").split(",")}
    offered = entry_points(group="opentelemetry_instrumentor")
    return sorted(f"{it.name} (disabled)" if disabled & {it.name, "*"} else it.name for it in offered)


def missing() -> dict[str, str]:
    names = [
        name.replace("openai_agents", "agents").replace("openai-agents", "agents")
        for name in found()
        if "(" not in name
    ]
    return {
        module: advice
        for module, (word, advice) in _LIBRARIES.items()
        if has_module(module) and not any(word in name for name in names)
    }
