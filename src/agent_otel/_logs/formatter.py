"""Gives the application's own lines the same shape and ids."""

import logging
import sys
from typing import Any

from agent_otel._config import settings
from agent_otel._model import values
from agent_otel._model.session import CONTEXT_KEY, NO_SESSION, SessionContext, correlation_id
from agent_otel._runtime import active

LOGGER_NAME = "agent_otel.events"
_STANDARD_FIELDS = {*vars(logging.makeLogRecord({})), "message", "asctime"}


class JsonFormatter(logging.Formatter):
    """One redacted JSON line for each record. It reads the current span, so it must run on the thread that logs."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._follow(settings.load())

    def _follow(self, chosen: settings.Settings) -> None:
        from agent_otel._logs.lines import Lines  # redaction is slow to import

        self._settings, self._lines = chosen, Lines(chosen)

    def format(self, record: logging.LogRecord) -> str:
        if record.name == LOGGER_NAME:
            return record.getMessage()
        if active.runtime is not None and active.runtime.settings is not self._settings:
            self._follow(active.runtime.settings)
        names = {"event": "log", "logger": record.name, **self._current_ids()}
        extra = {key: value for key, value in vars(record).items() if key not in _STANDARD_FIELDS}
        content = {"message": values.text(record.getMessage()), "fields": values.snapshot(extra) or None}
        stack = record.stack_info
        if record.exc_info and (error := record.exc_info[1]) is not None:
            names["error_type"], content["error_message"] = type(error).__name__, values.text(error)
            stack = self.formatException(record.exc_info)
        if stack:  # redacted whole, since a secret may span lines; innermost first, since a limit cuts the end
            content["traceback"] = [*reversed(self._lines.redactor.text(stack).splitlines())]
        return self._lines.line(int(record.created * 1e9), record.levelno, names, content)

    def _current_ids(self) -> dict[str, values.Json]:
        from agent_otel._logs.lines import ids

        session_context, trace_id, span_id, is_sampled = NO_SESSION, 0, 0, False
        if (trace := sys.modules.get("opentelemetry.trace")) is not None and hasattr(trace, "get_current_span"):
            found = sys.modules["opentelemetry.context"].get_value(CONTEXT_KEY)
            session_context = found if isinstance(found, SessionContext) else session_context
            span = trace.get_current_span().get_span_context()
            trace_id, span_id, is_sampled = span.trace_id, span.span_id, span.trace_flags.sampled
        session, chosen = session_context.session, self._settings
        own = ids(trace_id, span_id, is_sampled)
        own["correlation_id"] = correlation_id(session_context, chosen.correlation_id, trace_id)
        return own | {"tenant": session.team or chosen.team_id, "session_id": session.id}
