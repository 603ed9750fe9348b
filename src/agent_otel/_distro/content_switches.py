"""Switches on the capture of content in libraries that have it off, and keeps that content from every exporter.

No variable stays set, since a child process or another library would then capture what nothing withholds.
"""

import contextlib
import inspect
import os
from collections import deque
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any

import wrapt
from opentelemetry import trace
from opentelemetry.sdk.trace import Span, SpanProcessor, TracerProvider

from agent_otel._compat.providers import processors_of, set_processors
from agent_otel._compat.spans import STORAGE, hide_attributes
from agent_otel._config.settings import Settings
from agent_otel._distro.libraries import installed_version
from agent_otel._model import content, keys
from agent_otel._runtime import log
from agent_otel._runtime.guard import guarded
from agent_otel._runtime.patches import Function, Patches

OFFICIAL = "OTEL_INSTRUMENTATION_GENAI_CAPTURE_MESSAGE_CONTENT"
ANTHROPIC = "ANTHROPIC_OPEN_TELEMETRY_TRACES_CONTENT_MODE"

_OFFICIAL_SCOPES = ("opentelemetry.util.genai.", "opentelemetry.instrumentation.genai.")
_ANTHROPIC_SCOPE = "com.anthropic.sdk.python"
# The beginnings of the keys that those two switches add.
_ADDED_KEYS = (
    *("gen_ai.input.messages", "gen_ai.output.messages", "gen_ai.system_instructions", "gen_ai.prompt.variable."),
    *("gen_ai.tool.definitions", content.TOOL_ARGUMENTS, content.TOOL_RESULT),
    *("gen_ai.retrieval.query.text", "gen_ai.retrieval.documents", "anthropic.tool_result.", "anthropic.content."),
)
_MAX_LOGGED_MESSAGES = 2000  # of one span. The earliest go first, as its events do

# The variables with which a user turns a library's capture off, each with the values that leave it on.
_ON = {
    OFFICIAL: ("span_only", "span_and_event", "event_only", "true"),
    ANTHROPIC: ("content",),
    "TRACELOOP_TRACE_CONTENT": ("true",),
    "ADK_CAPTURE_MESSAGE_CONTENT_IN_SPANS": ("true", "1"),
    **{
        f"OPENINFERENCE_HIDE_{side}{what}": ("false",)
        for side in ("INPUT", "OUTPUT")
        for what in ("S", "_MESSAGES", "_TEXT")
    },
}
# By package: switches that we leave to the user, since only a variable that stays set would work.
_LEFT_TO_THE_USER = {
    "haystack-ai": "HAYSTACK_CONTENT_TRACING_ENABLED=true",
    "semantic-kernel": "SEMANTICKERNEL_EXPERIMENTAL_GENAI_ENABLE_OTEL_DIAGNOSTICS_SENSITIVE=true",
    "agent-framework-core": "ENABLE_SENSITIVE_DATA=true",
    "google-adk": f"{OFFICIAL}=SPAN_ONLY",
}


class Withholder(SpanProcessor):
    """Takes the content that we switched on off each span as it ends, before any processor can export it.

    The pipeline still sees it, through the view that it took at the span's start. This stays on its provider after
    `shutdown()`, because the libraries go on capturing.
    """

    def __init__(self) -> None:
        self.scopes: tuple[str, ...] = ()
        self.is_on = True

    def add(self, *scopes: str) -> None:
        self.scopes = tuple({*self.scopes, *scopes})

    @guarded
    def _on_ending(self, span: Span) -> None:
        scope = span.instrumentation_scope
        if self.is_on and scope is not None and scope.name.startswith(self.scopes):
            hide_attributes(span, _ADDED_KEYS)


def withholders_on(provider: Any) -> list[Withholder]:
    return [processor for processor in processors_of(provider) if isinstance(processor, Withholder)]


def switch_on(provider: TracerProvider, settings: Settings) -> Callable[[], None]:
    """For the instrumentors and clients that are made from now on. Returns the function that ends this."""
    if not settings.export_content and not (STORAGE.works and trace.get_tracer_provider() is provider):
        log.warn(
            "cannot keep content from this tracer provider's exporters, so no library's capture is switched on. "
            f"For messages, set {OFFICIAL}=SPAN_ONLY and {ANTHROPIC}=content"
        )
        return lambda: None
    if not withholders_on(provider):
        set_processors(provider, [Withholder(), *processors_of(provider)])
    (withholder,) = withholders_on(provider)
    withholder.is_on = not settings.export_content
    switches = _Switches(provider, withholder)
    wrapt.register_post_import_hook(switches.patch_official, "opentelemetry.util.genai.handler")
    wrapt.register_post_import_hook(switches.patch_anthropic, "anthropic._tracing")
    return switches.remove


class _Switches:
    """Each library reads its variable as an instrumentor or a client is made. We answer there, if it is unset."""

    def __init__(self, provider: TracerProvider, withholder: Withholder) -> None:
        self._provider = provider
        self._withholder = withholder
        self._patches = Patches()
        self._is_removed = False

    def remove(self) -> None:
        self._is_removed = True
        self._patches.remove_all()
        self._withholder.is_on = True

    @guarded
    def patch_official(self, module: ModuleType) -> None:
        if not self._is_removed and hasattr(module, "TelemetryHandler"):
            self._patches.add(module.TelemetryHandler, "__init__", self._make_handler)

    @guarded
    def patch_anthropic(self, module: ModuleType) -> None:
        if not self._is_removed and hasattr(module, "env_open_telemetry"):
            self._patches.add(module, "env_open_telemetry", self._anthropic_options)

    def _make_handler(self, original: Function, /, *args: Any, **kwargs: Any) -> Any:
        given = inspect.signature(original).bind(*args, **kwargs).arguments
        if os.environ.get(OFFICIAL) or given.get("tracer_provider") not in (None, self._provider):
            return original(*args, **kwargs)
        if scope := given.get("instrumentation_scope_name"):
            self._withholder.add(scope)
        else:
            self._withholder.add(*_OFFICIAL_SCOPES)
        with _variable(OFFICIAL, "SPAN_ONLY"):
            return original(*args, **kwargs)

    def _anthropic_options(self, original: Function) -> Any:
        """Only a client with no `open_telemetry` option asks, so its spans go to the global provider."""
        options = original()
        if not os.environ.get(ANTHROPIC) and isinstance(options, dict) and isinstance(options.get("traces"), dict):
            self._withholder.add(_ANTHROPIC_SCOPE)
            options["traces"]["content_mode"] = "content"
        return options


@contextlib.contextmanager
def _variable(name: str, value: str) -> Iterator[None]:
    os.environ[name] = value
    try:
        yield
    finally:
        os.environ.pop(name, None)


def logs_messages() -> bool:
    """Whether the user has told the official instrumentors to write messages as log records alone."""
    return os.environ.get(OFFICIAL, "").strip().lower() in ("event_only", "true")


class LoggedMessages:
    """A log record processor that notes each record with messages on its open span, where the pipeline finds it."""

    @guarded
    def on_emit(self, log_record: Any) -> None:
        record = log_record.log_record
        attributes = record.attributes or {}
        name = str(record.event_name or attributes.get("event.name", ""))
        if not content.is_message_event(name):
            return
        span = trace.get_current_span(record.context)
        if span.is_recording() and span.get_span_context().span_id == record.span_id:
            logged = vars(span).setdefault(keys.LOGGED_MESSAGES, deque(maxlen=_MAX_LOGGED_MESSAGES))
            logged.append((name, attributes, record.body))

    def enabled(self, *, event_name: str | None = None, **_kwargs: object) -> bool:
        return content.is_message_event(event_name or "")

    def force_flush(self, timeout_millis: int = 30_000) -> bool:
        return True

    def shutdown(self) -> None:
        pass


def obstacles(has_destination: bool) -> Iterator[str]:
    """What keeps messages from being kept, in this environment."""
    start = "OTEL_AGENT_CAPTURE names messages, but"
    if not has_destination:
        yield f"{start} there is no store to keep them: set OTEL_AGENT_STORE to a file or a PostgreSQL URL"
    for name, values in _ON.items():
        if os.environ.get(name, "").strip().lower() not in ("", *values):
            yield f"{start} {name} keeps its library from capturing them: unset it"
    for package, switch in _LEFT_TO_THE_USER.items():
        if not os.environ.get(switch.partition("=")[0]) and installed_version(package):
            yield f"{start} the spans of {package} have them only with {switch}, which exports them too"
