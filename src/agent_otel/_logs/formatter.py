"""Formats JSON log lines, ours and the application's own, so that both have the same shape and ids."""

import json
import logging
import sys
from collections.abc import Mapping
from typing import Any

from agent_otel._config import settings
from agent_otel._model import values
from agent_otel._model.content import without_error_fields, without_error_text
from agent_otel._model.session import CONTEXT_KEY, NO_SESSION, SessionContext, correlation_id
from agent_otel._model.times import iso_time
from agent_otel._runtime import active

LOGGER_NAME = "agent_otel.events"
_MAX_NAME_LENGTH = 256
_STANDARD_FIELDS = {*vars(logging.makeLogRecord({})), "message", "asctime"}


class JsonFormatter(logging.Formatter):
    """One redacted JSON line for each record. It reads the current span, so it must run on the thread that logs."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._follow(settings.load())

    def _follow(self, chosen: settings.Settings) -> None:
        self._encoder = LineEncoder(chosen)
        self._settings = chosen

    def format(self, record: logging.LogRecord) -> str:
        if record.name == LOGGER_NAME:
            return record.getMessage()
        if active.runtime is not None and active.runtime.settings is not self._settings:
            self._follow(active.runtime.settings)
        names = {"event": "log", "logger": record.name, **self._current_ids()}
        extra = {key: value for key, value in vars(record).items() if key not in _STANDARD_FIELDS}
        error = record.exc_info[1] if record.exc_info else None
        if error is not None:
            names["error_type"] = type(error).__name__
        if not self._settings.error_messages:
            return self._line_without_error_text(record, error, names, extra)
        content = {"message": values.text(record.getMessage()), "fields": values.snapshot(extra) or None}
        stack = record.stack_info
        if record.exc_info and error is not None:
            content["error_message"] = values.text(error)
            stack = self.formatException(record.exc_info)
        if stack:  # redacted whole, since a secret may span lines; innermost first, since a limit cuts the end
            content["traceback"] = [*reversed(self._encoder.redactor.text(stack).splitlines())]
        return self._encoder.line(int(record.created * 1e9), record.levelno, names, content)

    def _line_without_error_text(
        self, record: logging.LogRecord, error: BaseException | None, names: dict[str, Any], extra: dict[str, Any]
    ) -> str:
        arguments = record.args if isinstance(record.args, tuple) else ()
        errors = [it for it in (error, sys.exception(), record.msg, *arguments) if isinstance(it, BaseException)]
        message = without_error_text(values.text(record.getMessage()), map(values.text, errors))
        content = {"message": message, "fields": values.snapshot(without_error_fields(extra)) or None}
        return self._encoder.line(int(record.created * 1e9), record.levelno, names, content)

    def _current_ids(self) -> dict[str, values.Json]:
        """The ids of the current span and session. OpenTelemetry is read only if the application has loaded it."""
        session_context = NO_SESSION
        trace_id = 0
        ids: dict[str, values.Json] = {}
        if (trace := sys.modules.get("opentelemetry.trace")) is not None and hasattr(trace, "get_current_span"):
            found = sys.modules["opentelemetry.context"].get_value(CONTEXT_KEY)
            if isinstance(found, SessionContext):
                session_context = found
            span = trace.get_current_span().get_span_context()
            trace_id = span.trace_id
            ids = trace_fields(trace_id, span.span_id, span.trace_flags.sampled)
        session = session_context.session
        ids["correlation_id"] = correlation_id(session_context, self._settings.correlation_id, trace_id)
        return ids | {"tenant": session.team or self._settings.team_id, "session_id": session.id}


def trace_fields(trace_id: int, span_id: int, is_sampled: bool) -> dict[str, values.Json]:
    """The fields that join a line to its span. A line outside any trace has none, a late score only one."""
    if not trace_id:
        return {}
    trace = f"{trace_id:032x}"
    if not span_id:
        return {"trace_id": trace}
    span = f"{span_id:016x}"
    return {"trace_id": trace, "span_id": span, "traceparent": f"00-{trace}-{span}-{is_sampled:02x}"}


class LineEncoder:
    """Turns fields into one JSON line: redacted first and then cut, since a cut secret might not be recognised."""

    def __init__(self, chosen: settings.Settings) -> None:
        from agent_otel._redaction.redactor import Redactor  # slow to import, and `import agent_otel` loads this module

        self.redactor = Redactor(chosen.redact_keys)
        self._max_length = chosen.log_max_str_len
        self._max_items = chosen.log_max_items

    def line(
        self, time_ns: int, level: int, names: Mapping[str, values.Json], content: Mapping[str, values.Json]
    ) -> str:
        """Encode a line. People search by `names`, so those have a fixed length limit in place of the user's."""
        line: dict[str, values.Json] = {"ts": iso_time(time_ns), "level": logging.getLevelName(level)}
        for fields, max_length in ((names, _MAX_NAME_LENGTH), (content, self._max_length)):
            for key, value in fields.items():
                if value is not None:
                    line[key] = values.shortened(self.redactor.value(value), max_length, self._max_items)
        return json.dumps(line, separators=(",", ":"))  # in ASCII, so that it is one inert line on any stream
