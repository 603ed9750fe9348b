"""OpenTelemetry for AI agents. Without a configured SDK, every call here is a no-op."""

from agent_otel._api.checkpoints import acheckpoint, checkpoint
from agent_otel._api.decorators import agent, model, processor, step, tool, workflow
from agent_otel._api.events import decision, event, feedback, refuse, score
from agent_otel._api.metrics import counter, gauge, histogram
from agent_otel._api.otel import get_tracer, otel_available
from agent_otel._api.plain_spans import record_exception, start_span, traced
from agent_otel._api.runs import current_run
from agent_otel._api.sessions import session, turn
from agent_otel._distro.configure import configure
from agent_otel._logs.formatter import JsonFormatter
from agent_otel._model.limits import Killed, LimitExceeded
from agent_otel._version import __version__ as __version__

__all__ = [
    "JsonFormatter",
    "Killed",
    "LimitExceeded",
    "acheckpoint",
    "agent",
    "checkpoint",
    "configure",
    "counter",
    "current_run",
    "decision",
    "event",
    "feedback",
    "gauge",
    "get_tracer",
    "histogram",
    "model",
    "otel_available",
    "processor",
    "record_exception",
    "refuse",
    "score",
    "session",
    "start_span",
    "step",
    "tool",
    "traced",
    "turn",
    "workflow",
]
