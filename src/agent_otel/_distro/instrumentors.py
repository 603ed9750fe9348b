"""Loads the instrumentors, and tells which are installed and which model libraries have none."""

import os
from collections.abc import Callable
from importlib.metadata import entry_points
from typing import Any

from agent_otel._compat.providers import instrumentor_loader
from agent_otel._config.extras import has_module
from agent_otel._model.interruptions import reraise_interruption
from agent_otel._runtime import log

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


def load_all() -> None:
    """For `configure()`: load each one as the launcher would."""
    load = instrumentor_loader()
    if load is None:
        log.warn("configure() cannot load instrumentors with this opentelemetry-instrumentation: use the launcher")
    else:
        load(_Loader())


class _Loader:
    """As much of a distro as the launcher's loop over the instrumentors needs."""

    def load_instrumentor(self, entry_point: Any, **kwargs: Any) -> None:
        load_once(entry_point, lambda: entry_point.load()().instrument(**kwargs))


def load_once(entry_point: Any, load: Callable[[], object]) -> None:
    """Call `load`, unless that instrumentor is already on. One that fails costs a line, and the rest go on."""
    try:
        if not getattr(entry_point.load()(), "is_instrumented_by_opentelemetry", False):
            load()
    except Exception as error:
        reraise_interruption(error)
        if isinstance(error, ModuleNotFoundError) or type(error).__name__ == "DependencyConflictError":
            raise  # the library that it instruments is not there, which the loader expects
        log.warn(f"the {entry_point.name} instrumentor failed and is left out: {type(error).__name__}: {error}")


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
