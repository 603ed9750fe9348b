"""Turns entries into redacted rows. Runs on a writer's thread."""

import functools
import hashlib
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from agent_otel._config.settings import Settings
from agent_otel._model.operation import Operation
from agent_otel._model.session import Session, SessionContext
from agent_otel._model.usage import Usage
from agent_otel._model.values import Json, cut, to_json
from agent_otel._pricing.sellers import host_of
from agent_otel._redaction.redactor import Redactor
from agent_otel._store import tables
from agent_otel._store.entry import SCORE_TYPES, Entry
from agent_otel._store.error_patterns import pattern_of
from agent_otel._store.tables import DAY_US, USAGE_COLUMNS

INHERITED_COLUMNS = (
    "team",
    "project",
    "profile",
    "label_set",
    "user_id",
)  # from the session, where an entry lacks them
# Most rows end after these, since the database takes time even for a NULL.
COMMON_COLUMNS = (
    *("id", "type", "kind", "name", "session_id", "turn_id", "trace_id", "parent_id", "cause_id", "process_id"),
    "trace_number",
    *INHERITED_COLUMNS,
    *("service", "service_version", "agent", "start_us", "end_us", "duration_ms", "status", "input", "output"),
)
COLUMNS = (
    *COMMON_COLUMNS,
    *("error_type", "error_pattern", "error_message", "remote_parent_id", "span_ids", "score", "score_share"),
    *("model", "response_model", "provider", "server_address", "service_tier", "first_token_ms", "retries"),
    *("usage_day", "cost_basis", "reported_cost", *USAGE_COLUMNS),
)
MAX_CONTENT_LENGTH = 65_536
_MAX_NAME_BYTES = 256  # several share an index entry, which PostgreSQL limits to 2,700 bytes
_MAX_REMEMBERED = 1000
_MAX_SCORE = 1e100  # the mean of larger ones overflows, and so would fail every list that has their run
_NOT_YET_INHERITED = (None,) * len(INHERITED_COLUMNS)
_NO_MODEL = (None,) * 7
_NO_USAGE = (None,) * (3 + len(USAGE_COLUMNS))

RowValues = list[Any]  # in the order of `COLUMNS`, or only of the `COMMON_COLUMNS`


class SessionFields(NamedTuple):
    """What is known of a session, redacted."""

    team: str | None = None
    project: str | None = None
    profile: str | None = None
    labels: Mapping[str, str] = {}
    user: str | None = None


class _Names(dict[str | None, str | None]):
    """Remembers what is stored for each short name, since every row has several."""

    def __init__(self, stored_for: Callable[[str], str]) -> None:
        self._stored_for = stored_for

    def __missing__(self, text: str | None) -> str | None:
        stored = None if text is None else self._stored_for(text)
        if len(self) >= _MAX_REMEMBERED:
            self.clear()
        if len(text or "") <= _MAX_NAME_BYTES:
            self[text] = stored
        return stored


class RowBuilder:
    """Redacts, bounds and encodes the values of a row."""

    def __init__(self, settings: Settings) -> None:
        self.redactor = Redactor(settings.redact_keys)
        self.name = _Names(self._name).__getitem__
        self._fields_by_session: dict[int, tuple[Session, SessionFields]] = {}
        self.defaults = self._fields_of(Session(None, settings.team_id, settings.project_id, labels=settings.labels))

    def _name(self, text: str) -> str:
        """A name, redacted. One too long for an index is cut, and ends in a digest that keeps it distinct."""
        masked = self.redactor.text(text)
        if len(masked) * (1 if masked.isascii() else 4) <= _MAX_NAME_BYTES or len(masked.encode()) <= _MAX_NAME_BYTES:
            return masked
        return f"{masked.encode()[: _MAX_NAME_BYTES - 12].decode(errors='ignore')}…{digest(masked):016x}"[:-8]

    def cut_name(self, given: str) -> str:
        """For a filter: a long name as it is stored. A secret is not masked, or it would match every other."""
        if self.redactor.text(given) != given:
            return given
        return self._name(given)

    def stored_id(self, given: str) -> str:
        """A session's or a user's id as stored. If redaction changed it, a digest is added, so that two stay two."""
        name = self.name(given) or ""
        if name == given:
            return name
        return f"{name[:200]}-{digest(given):016x}"

    def content(self, value: Json) -> str | None:
        if value is None:
            return None
        text = to_json(self.redactor.value(value))
        if len(text) <= MAX_CONTENT_LENGTH:
            return text
        return to_json(cut(text, MAX_CONTENT_LENGTH))

    def session_fields(self, session_context: SessionContext) -> SessionFields:
        """What a `session()` block says."""
        session = session_context.session
        if (known := self._fields_by_session.get(id(session))) is not None:
            return known[1]
        if len(self._fields_by_session) >= _MAX_REMEMBERED:
            self._fields_by_session.clear()
        fields = self._fields_of(session)
        # Holding the session keeps its `id()` from being reused.
        self._fields_by_session[id(session)] = (session, fields)
        return fields

    def _fields_of(self, session: Session) -> SessionFields:
        name = self.name
        labels = {name(key) or "": name(value) or "" for key, value in self.redactor.mapping(session.labels).items()}
        user = session.user and self.stored_id(session.user)
        return SessionFields(name(session.team), name(session.project), name(session.profile), labels, user)

    def row(self, entry: Entry, process_id: str) -> RowValues:
        """An entry's values, but for its trace's number and the `INHERITED_COLUMNS`, which depend on what is stored."""
        operation = entry.operation
        name = self.name
        turn = entry.session_context.turn
        failed = entry.failure
        if failed is None and entry.status == "error":
            failed = operation
        content = entry.input
        if entry.type == "decision" and isinstance(content, dict):
            content = {"description": entry.name, **content}  # whole, where the name may be cut
        service = entry.service
        row = [
            entry.id,
            entry.type,
            operation and operation.kind,
            name(entry.name),
            self.stored_id(entry.session_id),
            turn and turn.id,
            _trace_id(entry.trace_id),
            entry.parent_id,
            entry.cause_id,
            process_id,
            None,
            *_NOT_YET_INHERITED,
            name(service.name),
            name(service.release),
            name(entry.agent),
            entry.start_ns // 1000,
            entry.end_ns and entry.end_ns // 1000,
            entry.duration_ms,
            entry.status,
            None if content is None else self.content(content),
            None if entry.output is None else self.content(entry.output),
        ]
        if failed is not None or entry.type in SCORE_TYPES or (operation is not None and _has_more(operation)):
            message = failed and failed.error_message and self.redactor.text(failed.error_message)
            pattern = name(pattern_of(message or "")) if entry.is_origin else None
            row += (failed and name(failed.error_type), pattern, message or None, *_links(operation), *_score(entry))
            row += self._model(operation)
            row += _usage(entry)
        return row

    def _model(self, operation: Operation | None) -> tuple[Any, ...]:
        if operation is None or not _names_model(operation):
            return _NO_MODEL
        name = self.name
        model = operation.name if operation.kind == "model" else operation.model
        return (
            name(model or operation.model or operation.response_model),
            name(operation.response_model),
            name(operation.provider),
            operation.server_address and name(host_of(operation.server_address)),
            name(operation.service_tier),
            operation.first_token_ms,
            operation.retries or None,
        )


def value_in(row: RowValues, position: int) -> Any:
    """For a column that a short row lacks."""
    return row[position] if position < len(row) else None


@functools.lru_cache(maxsize=256)
def _trace_id(number: int) -> str | None:
    return f"{number:032x}" if number else None


def _names_model(operation: Operation) -> bool:
    return bool(operation.kind == "model" or operation.model or operation.response_model)


def _has_more(operation: Operation) -> bool:
    """Whether it has a value for any but the `COMMON_COLUMNS`, its error aside."""
    is_linked = operation.span_ids or (operation.remote_parent_id and operation.parent_id is None)
    return bool(_names_model(operation) or operation.has_usage or is_linked)


def _links(operation: Operation | None) -> tuple[str | None, str | None]:
    if operation is None:
        return None, None
    remote_parent_id = None
    if operation.remote_parent_id and operation.parent_id is None:
        remote_parent_id = f"{operation.remote_parent_id:016x}"
    if not operation.span_ids:
        return remote_parent_id, None
    return remote_parent_id, " ".join(f"{span_id:016x}" for span_id in operation.span_ids)


def _score(entry: Entry) -> tuple[float | None, float | None]:
    """A number, and its place in its range. One with no range is its own place."""
    if entry.type not in SCORE_TYPES:
        return None, None
    match entry.input:
        case {"value": int() | float() as value} if abs(value) > _MAX_SCORE:
            return None, None
        case {"value": int() | float() as value, "range": [int() | float() as low, int() | float() as high]}:
            return float(value), min(max((value - low) / (high - low), -_MAX_SCORE), _MAX_SCORE)
        case {"value": int() | float() as value}:
            return float(value), float(value)
    return None, None


def _usage(entry: Entry) -> tuple[Any, ...]:
    operation = entry.operation
    if entry.status is None or operation is None or not (operation.has_usage or operation.is_unmetered):
        return _NO_USAGE
    day = entry.start_ns // 1000 // DAY_US
    return day, _cost_basis(operation), operation.reported_cost, *(operation.usage or Usage())


def _cost_basis(operation: Operation) -> int:
    if not operation.has_usage:
        return tables.UNMETERED
    if operation.reported_cost is None:
        return tables.ONLY_TOKENS
    if not any(operation.usage or ()):
        return tables.ONLY_COST
    if operation.cost_is_estimate:
        return tables.TOKENS_AND_ESTIMATE
    return tables.TOKENS_AND_CHARGE


def digest(text: str) -> int:
    return int.from_bytes(hashlib.sha256(text.encode(errors="replace")).digest()[:8]) >> 1
