"""Reads entries, and turns them into records."""

import json
from types import SimpleNamespace
from typing import Any

from agent_otel._db.database import Connection, Database, StoreError
from agent_otel._model.times import from_micros
from agent_otel._model.usage import Usage
from agent_otel._model.values import Json
from agent_otel._store.costs import CostCalculator, PriceKey, Total
from agent_otel._store.filters import Where, entry_status
from agent_otel._store.history import shares_of
from agent_otel._store.records import EventRecord, OperationRecord, ScoreRecord
from agent_otel._store.rows import COLUMNS
from agent_otel._store.tables import ENTRIES, UNMETERED, USAGE_COLUMNS

Row = SimpleNamespace  # with the attributes that `_READ` names
_READ = (*COLUMNS, "caller_id")
VISIBLE = Where("hidden_us IS NULL")


class NotFoundError(StoreError):
    """Nothing has that id."""


class AmbiguousError(StoreError, ValueError):
    """Several ids start so."""


def select(database: Database, connection: Connection, where: Where, order: str, limit: int) -> list[Row]:
    listed = ", ".join(entry_status(database) if column == "status" else column for column in _READ)
    rows = connection.rows(
        f"SELECT {listed} FROM {ENTRIES} WHERE {where.sql} ORDER BY {order} LIMIT ?", (*where.values, limit)
    )
    return [Row(**dict(zip(_READ, row, strict=True))) for row in rows]


def only_one(found: list[str], prefix: str, what: str) -> str:
    """Raises `StoreError` if no id starts with the prefix, or several do."""
    if not found:
        raise NotFoundError(f"there is no {what} {prefix!r}")
    if len(found) > 1:
        choices = ", ".join(sorted(found))
        raise AmbiguousError(f"{prefix!r} starts more than one {what}: {choices}")
    return found[0]


def history_of(connection: Connection, session_id: str) -> Where:
    """The condition for a session's visible entries: its own that were not rewound, and those it shares as a fork."""
    shares = shares_of(connection, session_id)
    shared = " OR (session_id = ? AND start_us BETWEEN ? AND ?)" * len(shares)
    values = (session_id, *(value for share in shares for value in share))
    return Where(f"((session_id = ? AND hidden_us IS NULL){shared})", values)


def parsed(text: str | None) -> Any:
    return None if text is None else json.loads(text)


def total_of(row: Row, costs: CostCalculator) -> Total:
    if row.usage_day is None:
        return Total()
    key = PriceKey._make(getattr(row, column) for column in PriceKey._fields)
    return costs.total_of_call(key, row.start_us, _usage(row), row.reported_cost)


def _usage(row: Row) -> Usage:
    return Usage(*(getattr(row, column) or 0 for column in USAGE_COLUMNS))


def operation_record(row: Row, total: Total) -> OperationRecord:
    usage = _usage(row)
    sides = {"input": usage.input_by_type(), "output": usage.output_by_type()}
    return OperationRecord(
        id=row.id,
        kind=row.kind,
        name=row.name,
        agent=row.agent,
        session_id=row.session_id,
        turn_id=row.turn_id,
        parent_id=row.parent_id or row.caller_id,
        trace_id=row.trace_id,
        started_at=from_micros(row.start_us),
        ended_at=row.end_us and from_micros(row.end_us),
        duration_ms=row.duration_ms,
        status=row.status,
        error_type=row.error_type,
        error_message=row.error_message,
        model=row.model,
        provider=row.provider,
        usage={f"{side}_{name}": count for side, counts in sides.items() for name, count in counts if count},
        arguments=parsed(row.input),
        result=parsed(row.output),
        service=row.service,
        first_token_ms=row.first_token_ms,
        retries=row.retries or 0,
        serves_parent=row.kind == "tool" and row.type != "tool_call",
        **total.as_fields(),
    )


def fields_of(row: Row) -> dict[str, Json]:
    content = parsed(row.input)
    if row.kind is None and isinstance(content, dict):  # an event, whose input column holds its fields
        own = content
    else:
        own = {"arguments": content}
    fields = {"result": parsed(row.output), "error_type": row.error_type, "error_message": row.error_message}
    fields |= {"model": row.model, "provider": row.provider, "service_tier": row.service_tier}
    if row.cost_basis == UNMETERED:
        fields["unmetered"] = True
    fields |= {column: getattr(row, column) or None for column in USAGE_COLUMNS}
    return {key: value for key, value in (fields | own).items() if value is not None}


def event_record(row: Row) -> EventRecord:
    return EventRecord(
        id=row.id,
        type=row.type,
        name=row.name,
        agent=row.agent,
        session_id=row.session_id or None,
        trace_id=row.trace_id,
        operation_id=row.id if row.kind else row.parent_id,
        cause_id=row.cause_id,
        timestamp=from_micros(row.start_us),
        duration_ms=row.duration_ms,
        status=row.status,
        fields=fields_of(row),
        is_passed_up=row.type == "error" and row.error_pattern is None,
    )


def score_record(row: Row) -> ScoreRecord:
    fields: dict[str, Any] = fields_of(row)
    bounds = fields.get("range")
    return ScoreRecord(
        id=row.id,
        type=row.type,
        name=row.name,
        value=fields.get("value"),
        range=(bounds[0], bounds[1]) if bounds else None,
        label=fields.get("label"),
        source=fields.get("source"),
        comment=fields.get("comment"),
        trace_id=row.trace_id,
        operation_id=row.parent_id,
        timestamp=from_micros(row.start_us),
    )
