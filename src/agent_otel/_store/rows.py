"""Turns entries into redacted rows. Runs on a writer's thread."""

import hashlib
import re
from typing import Any, NamedTuple

from agent_otel._config.settings import Settings
from agent_otel._model.operation import Operation
from agent_otel._model.session import Session, SessionContext
from agent_otel._model.usage import Usage
from agent_otel._model.values import Json, cut, to_json
from agent_otel._pricing.sellers import host_of
from agent_otel._redaction.redactor import Redactor
from agent_otel._store import schema
from agent_otel._store.entry import Entry
from agent_otel._store.schema import DAY_US, USAGE_COLUMNS

COLUMNS = (
    *("id", "type", "kind", "name", "session_id", "turn_id", "trace_id", "parent_id", "cause_id", "process_id"),
    *("team", "project", "profile", "label_set", "agent", "start_us", "end_us", "duration_ms", "status"),
    *("error_type", "error_pattern", "error_message", "input", "output"),
    *("model", "response_model", "provider", "server_address", "service_tier"),
    *("usage_day", "cost_basis", "reported_cost", *USAGE_COLUMNS),
)
MAX_CONTENT_LENGTH = 65_536
_MAX_NAME_BYTES = 256  # several share an index entry, which PostgreSQL limits to 2,700 bytes
_MAX_REMEMBERED = 1000
_NO_USAGE = (None,) * (3 + len(USAGE_COLUMNS))
_VARYING = re.compile(
    r"(?P<id>\b[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}\b|\b0x[0-9a-f]+|(?<![a-z0-9])(?=[a-z]*\d)(?=\d*[a-z])[a-z0-9]{8,})"
    r"|\d+(?:[.,:]\d+)*",
    re.IGNORECASE,
)


class SessionFields(NamedTuple):
    """What a `session()` block says, redacted, with the settings' defaults for what it leaves out."""

    team: str | None
    project: str | None
    profile: str | None
    labels: dict[str, str]
    label_set: int | None
    metadata: Json


class RowBuilder:
    """Redacts, bounds and encodes the values of a row."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._redactor = Redactor(settings.redact_keys)
        self._fields_by_session: dict[int, tuple[Session, SessionFields]] = {}

    def name(self, text: str | None) -> str | None:
        """A name, redacted. One too long for an index is cut, and ends in a digest that keeps it distinct."""
        if text is None:
            return None
        masked = self._redactor.text(text)
        if len(masked) * (1 if masked.isascii() else 4) <= _MAX_NAME_BYTES or len(masked.encode()) <= _MAX_NAME_BYTES:
            return masked
        return f"{masked.encode()[: _MAX_NAME_BYTES - 12].decode(errors='ignore')}…{_digest(masked):016x}"[:-8]

    def session_id(self, given: str) -> str:
        """A session id as stored. If redaction changed it, a digest is added, so that two ids stay two sessions."""
        name = self.name(given) or ""
        if name == given:
            return name
        return f"{name[:200]}-{_digest(given):016x}"

    def content(self, value: Json) -> str | None:
        if value is None:
            return None
        text = to_json(self._redactor.value(value))
        if len(text) <= MAX_CONTENT_LENGTH:
            return text
        return to_json(cut(text, MAX_CONTENT_LENGTH))

    def session_fields(self, session_context: SessionContext) -> SessionFields:
        session = session_context.session
        defaults = self._settings
        name = self.name
        if (known := self._fields_by_session.get(id(session))) is not None:
            return known[1]
        given = self._redactor.mapping({**defaults.labels, **session.labels})
        labels = {name(key) or "": name(value) or "" for key, value in sorted(given.items())}
        team = name(session.team or defaults.team_id)
        project = name(session.project or defaults.project_id)
        label_set = _digest(to_json(dict(labels))) if labels else None
        fields = SessionFields(team, project, name(session.profile), labels, label_set, dict(session.metadata) or None)
        if len(self._fields_by_session) >= _MAX_REMEMBERED:
            self._fields_by_session.clear()
        # Holding the session keeps its `id()` from being reused.
        self._fields_by_session[id(session)] = (session, fields)
        return fields

    def row(self, entry: Entry, process_id: str) -> tuple[Any, ...]:
        """An entry's values, in the order of `COLUMNS`."""
        fields = self.session_fields(entry.session_context)
        operation = entry.operation
        name = self.name
        has_ended = entry.status is not None
        failed = entry.failure
        if failed is None and entry.status == "error":
            failed = operation
        message = failed and failed.error_message and self._redactor.text(failed.error_message)
        content = entry.input
        if entry.type == "decision" and isinstance(content, dict):
            content = {"description": entry.name, **content}  # whole, where the name may be cut
        models: tuple[str | None, ...] = (None,) * 5
        usage: tuple[Any, ...] = _NO_USAGE
        if operation is not None and (operation.kind == "model" or operation.model or operation.response_model):
            model = operation.name if operation.kind == "model" else operation.model
            models = (
                name(model or operation.model or operation.response_model),
                name(operation.response_model),
                name(operation.provider),
                name(host_of(operation.server_address)),
                name(operation.service_tier),
            )
        if has_ended and operation is not None and (operation.has_usage or operation.is_unmetered):
            day = entry.start_ns // 1000 // DAY_US
            usage = (day, _cost_basis(operation), operation.reported_cost, *(operation.usage or Usage()))
        return (
            *(entry.id, entry.type, operation and operation.kind, name(entry.name), self.session_id(entry.session_id)),
            *(
                entry.session_context.turn and entry.session_context.turn.id,
                f"{entry.trace_id:032x}" if entry.trace_id else None,
            ),
            *(entry.parent_id, entry.cause_id, process_id),
            *(fields.team, fields.project, fields.profile, fields.label_set, name(entry.agent)),
            *(entry.start_ns // 1000, entry.end_ns and entry.end_ns // 1000, entry.duration_ms, entry.status),
            failed and name(failed.error_type),
            name(pattern_of(message or "")) if entry.is_origin else None,
            *(message or None, self.content(content), self.content(entry.output), *models, *usage),
        )


def _cost_basis(operation: Operation) -> int:
    if not operation.has_usage:
        return schema.UNMETERED
    if operation.reported_cost is None:
        return schema.ONLY_TOKENS
    if not any(operation.usage or ()):
        return schema.ONLY_COST
    if operation.cost_is_estimate:
        return schema.TOKENS_AND_ESTIMATE
    return schema.TOKENS_AND_CHARGE


def pattern_of(message: str) -> str:
    """The message with its ids and numbers folded, so that repeats of one error fall together."""
    return _VARYING.sub(lambda found: "<id>" if found["id"] else "<n>", message[:1000])


def _digest(text: str) -> int:
    return int.from_bytes(hashlib.sha256(text.encode(errors="replace")).digest()[:8]) >> 1
