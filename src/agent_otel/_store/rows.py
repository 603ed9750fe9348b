"""Entries as redacted rows. Runs on a writer's thread."""

import hashlib
import re
from typing import Any, NamedTuple

from agent_otel._config.settings import Settings
from agent_otel._model.session import Session, SessionContext
from agent_otel._model.usage import Usage
from agent_otel._model.values import Json, cut, to_json
from agent_otel._redaction.redactor import Redactor
from agent_otel._store.entry import Entry
from agent_otel._store.schema import DAY_US, ONLY_COST, ONLY_TOKENS, TOKEN_COLUMNS, TOKENS_AND_COST

COLUMNS = (
    *("id", "type", "kind", "name", "session_id", "turn_id", "trace_id", "parent_id", "cause_id", "process_id"),
    *("team", "project", "profile", "label_set", "agent", "start_us", "end_us", "duration_ms", "status"),
    *("error_type", "error_pattern", "error_message", "input", "output"),
    *("model", "response_model", "provider", "usage_day", "cost_basis", "reported_cost", *TOKEN_COLUMNS),
)
MAX_CONTENT_LENGTH = 65_536
_MAX_NAME_BYTES = 256  # several share an index entry, which PostgreSQL limits to 2,700 bytes
_MAX_REMEMBERED = 1000
_NO_USAGE = (None,) * (3 + len(TOKEN_COLUMNS))
_VARYING = re.compile(
    r"(?P<id>\b[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}\b|\b0x[0-9a-f]+|(?<![a-z0-9])(?=[a-z]*\d)(?=\d*[a-z])[a-z0-9]{8,})"
    r"|\d+(?:[.,:]\d+)*",
    re.IGNORECASE,
)


class Setting(NamedTuple):
    """A scope, with the defaults of the settings beneath it."""

    team: str | None
    project: str | None
    profile: str | None
    labels: dict[str, str]
    label_set: int | None
    metadata: Json


class Rows:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._redactor = Redactor(settings.redact_keys)
        self._known: dict[int, tuple[Session, Setting]] = {}

    def name(self, text: str | None) -> str | None:
        if text is None:
            return None
        masked = self._redactor.text(text)
        if len(masked) * (1 if masked.isascii() else 4) <= _MAX_NAME_BYTES or len(masked.encode()) <= _MAX_NAME_BYTES:
            return masked
        return f"{masked.encode()[: _MAX_NAME_BYTES - 12].decode(errors='ignore')}…{_digest(masked):016x}"[:-8]

    def session_id(self, given: str) -> str:
        """Two ids that are masked alike must stay two sessions."""
        name = self.name(given) or ""
        return name if name == given else f"{name[:200]}-{_digest(given):016x}"

    def content(self, value: Json) -> str | None:
        if value is None:
            return None
        text = to_json(self._redactor.value(value))
        return text if len(text) <= MAX_CONTENT_LENGTH else to_json(cut(text, MAX_CONTENT_LENGTH))

    def setting(self, session_context: SessionContext) -> Setting:
        session, defaults, name = session_context.session, self._settings, self.name
        if (known := self._known.get(id(session))) is not None:
            return known[1]
        given = self._redactor.mapping({**defaults.labels, **session.labels})
        labels = {name(key) or "": name(value) or "" for key, value in sorted(given.items())}
        team, project = name(session.team or defaults.team_id), name(session.project or defaults.project_id)
        label_set = _digest(to_json(dict(labels))) if labels else None
        made = Setting(team, project, name(session.profile), labels, label_set, dict(session.metadata) or None)
        if len(self._known) >= _MAX_REMEMBERED:
            self._known.clear()
        self._known[id(session)] = (session, made)  # holding the session keeps its `id()` from being reused
        return made

    def row(self, entry: Entry, process_id: str) -> tuple[Any, ...]:
        setting, operation, name = self.setting(entry.session_context), entry.operation, self.name
        has_ended = entry.status is not None
        failed = entry.failure or (operation if entry.status == "error" else None)
        message = failed and failed.error_message and self._redactor.text(failed.error_message)
        content = entry.input
        if entry.type == "decision" and isinstance(content, dict):
            content = {"description": entry.name, **content}  # whole, where the name may be cut
        models: tuple[str | None, ...] = (None, None, None)
        usage: tuple[Any, ...] = _NO_USAGE
        if operation is not None and (operation.kind == "model" or operation.model or operation.response_model):
            model = operation.name if operation.kind == "model" else operation.model
            models = (
                name(model or operation.model or operation.response_model),
                name(operation.response_model),
                name(operation.provider),
            )
        if has_ended and operation is not None and (operation.usage or operation.reported_cost is not None):
            day = entry.start_ns // 1000 // DAY_US
            with_cost = TOKENS_AND_COST if any(operation.usage or ()) else ONLY_COST
            basis = ONLY_TOKENS if operation.reported_cost is None else with_cost
            usage = (day, basis, operation.reported_cost, *(operation.usage or Usage()))
        return (
            *(entry.id, entry.type, operation and operation.kind, name(entry.name), self.session_id(entry.session_id)),
            *(
                entry.session_context.turn and entry.session_context.turn.id,
                f"{entry.trace_id:032x}" if entry.trace_id else None,
            ),
            *(entry.parent_id, entry.cause_id, process_id),
            *(setting.team, setting.project, setting.profile, setting.label_set, name(entry.agent)),
            *(entry.start_ns // 1000, entry.end_ns and entry.end_ns // 1000, entry.duration_ms, entry.status),
            failed and name(failed.error_type),
            name(pattern_of(message or "")) if entry.is_origin else None,
            *(message or None, self.content(content), self.content(entry.output), *models, *usage),
        )


def pattern_of(message: str) -> str:
    """The message with its ids and numbers folded, so that repeats of one error fall together."""
    return _VARYING.sub(lambda found: "<id>" if found["id"] else "<n>", message[:1000])


def _digest(text: str) -> int:
    return int.from_bytes(hashlib.sha256(text.encode(errors="replace")).digest()[:8]) >> 1
