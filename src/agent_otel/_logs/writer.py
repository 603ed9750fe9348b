"""Writes log lines to `logging` and to OpenTelemetry, on the queue's thread, since a handler may wait on a disk."""

import logging
import sys
from collections.abc import Callable

from agent_otel._compat.providers import logs_api
from agent_otel._config.settings import Settings
from agent_otel._delivery.queue import Sender
from agent_otel._logs.formatter import LOGGER_NAME, LineEncoder, trace_fields
from agent_otel._logs.observer import Entry
from agent_otel._model import keys
from agent_otel._model.events import EventContext
from agent_otel._model.operation import Operation
from agent_otel._model.session import correlation_id
from agent_otel._model.trace_links import context_of
from agent_otel._model.values import Json
from agent_otel._runtime import health, log

_SEVERITIES = {logging.INFO: "INFO", logging.WARNING: "WARN", logging.ERROR: "ERROR"}


def events_logger(level: str) -> logging.Logger:
    logger = logging.getLogger(LOGGER_NAME)
    logger.setLevel(level)
    logger.propagate = False  # the root's formatter would put text around the JSON
    return logger


class LogWriter(Sender[Entry]):
    """Turns each queued entry into a JSON line and hands it to our logger, and also to OpenTelemetry if `exports`."""

    where = "the log"

    def __init__(
        self, logger: logging.Logger, settings: Settings, audit_head: Callable[[], str | None], exports: bool
    ) -> None:
        self._logger = logger
        self._audit_head = audit_head
        self._exports = exports
        self._exports_comments = bool(settings.export_content)
        self._encoder = LineEncoder(settings)
        self._correlation_id = settings.correlation_id

    def send(self, batch: list[Entry]) -> None:
        lines = [self._line(entry) for entry in batch]
        for entry, line in zip(batch, lines, strict=True):
            try:
                if self._exports:
                    _export(entry, self._exported_line(entry, line))
                with log.streams.working():
                    self._log(entry, line)
            except Exception:  # the application's handler, or a closed stream. A retry would repeat lines
                health.dropped("log_lines_refused")

    def _exported_line(self, entry: Entry, line: str) -> str:
        """A comment is content, which leaves the process only where the user has asked for that."""
        if self._exports_comments or entry.content.get("comment") is None:
            return line
        return self._line(entry._replace(content=entry.content | {"comment": None}))

    def _line(self, entry: Entry) -> str:
        about = entry.about
        operation = _operation_of(about)
        names: dict[str, Json] = {"event": entry.event}
        names |= trace_fields(about.trace_id, about.span_id, about.exported)
        names["correlation_id"] = correlation_id(about.session_context, self._correlation_id, about.trace_id)
        names |= {"tenant": about.tenant, "session_id": about.session_context.session.id}
        if operation is not None:
            names |= {"kind": operation.kind, "name": operation.name, "workflow": operation.workflow}
            if operation.kind == "step":
                names["step"] = operation.name
            else:
                names["step"] = operation.step_above
            names |= {"agent": operation.agent, "tool": operation.tool, "ancestors": [*operation.ancestors] or None}
            if operation.audit:
                names["audit_id"] = operation.audit.id
            if operation is about and not entry.event.endswith(".start"):
                names |= {"status": operation.status, "error_type": operation.error_type}
        names["audit_head"] = self._audit_head()
        content = dict(entry.content)
        names["reason"] = content.pop("reason", None)
        return self._encoder.line(entry.time_ns, entry.level, names, content)

    def _log(self, entry: Entry, line: str) -> None:
        logger = self._logger
        record = logger.makeRecord(logger.name, entry.level, "", 0, line, (), None)
        record.created = entry.time_ns / 1e9
        record.msecs = entry.time_ns // 10**6 % 1000
        # Not `handle`: `dictConfig` disables each logger that it does not name, and this one was asked for.
        if not logger.filter(record):
            return
        if logger.hasHandlers():
            logger.callHandlers(record)
        elif sys.stderr is not None:
            sys.stderr.write(f"{line}\n")


def _operation_of(about: Operation | EventContext) -> Operation | None:
    if isinstance(about, Operation):
        return about
    return about.operation


def _export(entry: Entry, line: str) -> None:
    api = logs_api()
    api.get_logger(keys.LOG_SCOPE).emit(
        timestamp=entry.time_ns,
        context=context_of(entry.about),
        severity_number=api.SeverityNumber[_SEVERITIES[entry.level]],
        severity_text=_SEVERITIES[entry.level],
        body=line,
    )
