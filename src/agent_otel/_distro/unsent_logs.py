"""Hears the evaluations that libraries log while no logger provider is set.

Setting a provider for that would keep the application from setting its own.
"""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

from agent_otel._compat.providers import logs_api
from agent_otel._pipeline.evaluations import EvaluationLogs
from agent_otel._runtime.guard import guarded
from agent_otel._runtime.patches import Function, Patches

_FIELDS = ("context", "attributes", "event_name")


def listen_without_provider(evaluations: EvaluationLogs) -> Callable[[], None]:
    """Returns the function that undoes this."""
    api = logs_api()

    @guarded
    def hear(_logger: object, record: object = None, **fields: Any) -> None:
        if record is None:
            record = api.LogRecord(**{name: fields.get(name) for name in _FIELDS})
        evaluations.on_emit(SimpleNamespace(log_record=record))

    def emit(original: Function, *args: Any, **kwargs: Any) -> Any:
        hear(*args, **kwargs)
        return original(*args, **kwargs)

    patches = Patches()
    patches.add(api.NoOpLogger, "emit", emit)
    return patches.remove_all
