"""Queries that list runs, or read one in full."""

import dataclasses
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from agent_otel._model.times import from_micros
from agent_otel._model.values import Json
from agent_otel._store import entries, messages, orders
from agent_otel._store.costs import Owner, Sums, Total, spend_fields
from agent_otel._store.entry import EVENT_TYPES, SCORE_TYPES
from agent_otel._store.filters import Where, entry_status
from agent_otel._store.messages import TranscriptIds
from agent_otel._store.query import Query
from agent_otel._store.records import Message, OperationRecord, RunDetail, RunRecord
from agent_otel._store.tables import ENTRIES, LABEL_SETS, RUNS

_IDS_AT_ONCE = 500
_LAST_MESSAGES = 8  # among which to look for what the user said


class _RunRow(NamedTuple):
    """A row of the runs."""

    trace_number: int
    trace_id: str
    name: str | None
    kind: str
    session_id: str
    turn_id: str | None
    team: str | None
    project: str | None
    profile: str | None
    user_id: str | None
    label_set: int | None
    service: str | None
    service_version: str | None
    start_us: int
    end_us: int | None
    status: str


class Contents:
    """What some runs or sessions have in them, by `trace_number` or `session_id`."""

    def __init__(self, query: Query, column: str, keys: Sequence[Owner]) -> None:
        self.totals: dict[Owner, Sums] = {}
        self.counts = Counter[tuple[Owner, str]]()  # by key and type. Errors count only where they arose
        self.models = defaultdict[Owner, dict[str, None]](dict)  # in the order of first use
        self.services = defaultdict[Owner, dict[str, None]](dict)
        self.scores = defaultdict[Owner, dict[str, float]](dict)
        for start in range(0, len(keys), _IDS_AT_ONCE):
            self._read(query, column, entries.VISIBLE.among(column, keys[start : start + _IDS_AT_ONCE]))

    def _read(self, query: Query, column: str, own: Where) -> None:
        self.totals |= {row[0]: row for row in query.costs.totals_of_calls(query.connection, own, [column])}
        rows = query.connection.rows(
            f"""SELECT {column}, type, model, CASE WHEN kind IS NOT NULL THEN service END, COUNT(*) FROM {ENTRIES}
            WHERE {own.sql} AND (type <> 'error' OR error_pattern IS NOT NULL)
            GROUP BY 1, 2, 3, 4 ORDER BY MIN(start_us)""",
            own.values,
        )
        for key, entry_type, model, service, count in rows:
            self.counts[key, entry_type] += count
            if model is not None:
                self.models[key][model] = None
            if service is not None:
                self.services[key][service] = None
        for key, name, mean in query.connection.rows(
            f"SELECT {column}, name, AVG(score + 0) FROM {ENTRIES} WHERE {own.sql} AND score + 0 IS NOT NULL "
            "GROUP BY 1, 2 ORDER BY 2",
            own.values,
        ):
            self.scores[key][name] = mean


def list_runs(query: Query, where: Where, order: orders.Order, limit: int, offset: int) -> list[RunRecord]:
    return runs_with_numbers(query, orders.sorted_keys(query, orders.OF_RUNS, where, order, limit, offset))


def sorted_ids(query: Query, where: Where, order: orders.Order, limit: int) -> list[str]:
    numbers = orders.sorted_keys(query, orders.OF_RUNS, where, order, limit, 0)
    sql = f"SELECT trace_number, trace_id FROM {RUNS} WHERE trace_number {query.connection.any_of}"
    trace_ids = dict(query.connection.rows(sql, (query.connection.listed(numbers),)))
    return [trace_ids[number] for number in numbers]


def runs_with_numbers(query: Query, numbers: Sequence[Owner]) -> list[RunRecord]:
    connection = query.connection
    if not numbers:
        return []
    columns = ", ".join((*_RunRow._fields[:-1], entry_status(query.database)))
    found = connection.rows(
        f"SELECT {columns} FROM {RUNS} WHERE trace_number {connection.any_of}", (connection.listed(numbers),)
    )
    rows = {row[0]: _RunRow._make(row) for row in found}
    contents = Contents(query, "trace_number", numbers)
    labels = _labels_of(query, {row.label_set for row in rows.values() if row.label_set is not None})
    return [
        _record(rows[key], contents, labels[rows[key].label_set], _input_of(query, rows[key]))
        for key in numbers
        if key in rows
    ]


def _record(row: _RunRow, contents: Contents, labels: Mapping[str, str], given: Json) -> RunRecord:
    key = row.trace_number
    end_us = None if row.status == "running" else row.end_us
    return RunRecord(
        trace_id=row.trace_id,
        name=row.name,
        kind=row.kind,
        session_id=row.session_id,
        turn_id=row.turn_id,
        team=row.team,
        project=row.project,
        profile=row.profile,
        user=row.user_id,
        labels=labels,
        service=row.service,
        release=row.service_version,
        services=tuple(contents.services[key]),
        models=tuple(contents.models[key]),
        started_at=from_micros(row.start_us),
        ended_at=None if end_us is None else from_micros(end_us),
        duration_ms=None if end_us is None or row.status == "abandoned" else max(end_us - row.start_us, 0) / 1000,
        status=row.status,
        llm_calls=contents.counts[key, "llm_call"],
        tool_calls=contents.counts[key, "tool_call"],
        errors=contents.counts[key, "error"],
        scores=contents.scores[key],
        input=given,
        **spend_fields(contents.totals.get(key, Total())),
    )


def _labels_of(query: Query, label_sets: set[int]) -> Mapping[int | None, dict[str, str]]:
    labels = defaultdict[int | None, dict[str, str]](dict)
    if label_sets:
        sql = f"SELECT id, label FROM {LABEL_SETS} WHERE id {query.connection.any_of}"
        for label_set, label in sorted(query.connection.rows(sql, (query.connection.listed(label_sets),))):
            key, _, value = label.partition("=")
            labels[label_set][key] = value
    return labels


def _input_of(query: Query, run: _RunRow) -> Json:
    connection = query.connection
    if run.turn_id is not None:
        # The latest first, since the turn began just before the run.
        turn = f"SELECT input FROM {ENTRIES} WHERE session_id = ? AND start_us <= ? AND id = ? ORDER BY start_us DESC"
        for (given,) in connection.rows(f"{turn} LIMIT 1", (run.session_id, run.start_us, run.turn_id)):
            if given is not None:
                return entries.parsed(given)  # type: ignore[no-any-return]
    for ids in messages.transcripts_of(connection, Where("trace_number = ?", (run.trace_number,)), limit=3).values():
        last = messages.read(connection, ids.input[-_LAST_MESSAGES:])
        if (said := messages.last_said_by("user", list(last.values()))) is not None:
            return said
    return None


def run_detail(query: Query, trace_id: str, limit: int, with_messages: bool) -> RunDetail:
    number = query.trace_number(trace_id)
    (run,) = runs_with_numbers(query, [number])
    own = entries.VISIBLE.also("trace_number = ?", number)
    rows = query.select(own.also("type <> 'turn'"), "start_us, id", limit + 1)
    is_complete = len(rows) <= limit
    rows = rows[:limit]
    operations = [entries.operation_record(row, entries.total_of(row, query.costs)) for row in rows if row.kind]
    transcripts = messages.transcripts_of(query.connection, own)
    answer_ids = _answer_ids(operations, transcripts, has_failed=run.status == "error")
    spoken: dict[int, Message] = {}
    if with_messages:
        known = messages.read(query.connection, messages.ids_in(transcripts))
        operations = [_with_messages(operation, transcripts, known) for operation in operations]
        calls = (transcripts[it.id] for it in operations if it.kind == "model" and it.id in transcripts)
        spoken = {key: known[key] for ids in calls for side in ids for key in side}
    score_rows = query.select(own.among("type || ''", SCORE_TYPES), "start_us, id", max(limit, 1000))
    return RunDetail(
        run=run,
        operations=tuple(operations),
        events=tuple(entries.event_record(row) for row in rows if row.type in EVENT_TYPES),
        scores=tuple(map(entries.score_record, score_rows)),
        messages=tuple(spoken.values()),
        output=messages.last_said_by("assistant", list(messages.read(query.connection, answer_ids).values())),
        is_complete=is_complete,
    )


def _answer_ids(
    operations: Sequence[OperationRecord], transcripts: Mapping[str, TranscriptIds], *, has_failed: bool
) -> list[int]:
    """The output of the last root that has one. Or else, unless the run has failed, that of the last model call."""
    answered = [it for it in operations if it.id in transcripts and transcripts[it.id].output]
    roots = [it for it in answered if it.parent_id is None]
    last = (roots or [it for it in answered if it.kind == "model" and not has_failed])[-1:]
    return [key for operation in last for key in transcripts[operation.id].output]


def _with_messages(
    operation: OperationRecord, transcripts: Mapping[str, TranscriptIds], known: Mapping[int, Message]
) -> OperationRecord:
    if operation.id not in transcripts:
        return operation
    inputs, outputs = (tuple(known[key] for key in side) for side in transcripts[operation.id])
    return dataclasses.replace(operation, input_messages=inputs, output_messages=outputs)


def operation_with_messages(query: Query, row: entries.Row) -> OperationRecord:
    transcripts = messages.transcripts_of(query.connection, Where("start_us = ? AND id = ?", (row.start_us, row.id)))
    known = messages.read(query.connection, messages.ids_in(transcripts))
    return _with_messages(entries.operation_record(row, entries.total_of(row, query.costs)), transcripts, known)
