"""One batch of queued items, and the transaction that writes it.

Every statement can be repeated, since a commit's answer can be lost.
"""

import itertools
import operator
from collections.abc import Collection, Sequence

from agent_otel._db.database import Connection
from agent_otel._model.values import to_json
from agent_otel._store import history, joins, message_rows, summaries, texts
from agent_otel._store.entry import SCORE_TYPES, Entry, SessionMove
from agent_otel._store.message_rows import EncodedTranscript
from agent_otel._store.processes import process_id
from agent_otel._store.rows import COLUMNS, COMMON_COLUMNS, INHERITED_COLUMNS, RowBuilder, RowValues, value_in
from agent_otel._store.session_rows import SessionWriter, pass_fields_down
from agent_otel._store.tables import ENTRIES, EVENTS_CHANNEL, RUNS, SESSIONS
from agent_otel._store.traces import Traces, number_all

_LONG_RUN = 1000  # operations. Past that, a run's row is worked out again only when a root starts or ends
_KEPT_IF_NULL = ("cause_id", "input", "output", "trace_id", "trace_number")
_FIXED = ("id", "type", "session_id", "start_us")
_ID, _TYPE, _KIND, _STATUS = map(COLUMNS.index, ("id", "type", "kind", "status"))
_SESSION_ID, _TRACE_ID, _PARENT_ID = map(COLUMNS.index, ("session_id", "trace_id", "parent_id"))
_TRACE_NUMBER, _START, _USAGE_DAY = map(COLUMNS.index, ("trace_number", "start_us", "usage_day"))
_INPUT, _OUTPUT = map(COLUMNS.index, ("input", "output"))
_text_source = operator.itemgetter(*map(COLUMNS.index, texts.SOURCE_COLUMNS))
_PADDING = [None] * (len(COLUMNS) - len(COMMON_COLUMNS))


def _new_value(column: str) -> str:
    if column in INHERITED_COLUMNS:  # as they were when it started
        return f"COALESCE(old.{column}, excluded.{column})"
    if column in _KEPT_IF_NULL:
        return f"COALESCE(excluded.{column}, old.{column})"
    return f"excluded.{column}"


def _upsert(columns: Sequence[str]) -> str:
    return f"""INSERT INTO {ENTRIES} AS old ({", ".join(columns)}) VALUES {{rows}} ON CONFLICT (start_us, id)
        DO UPDATE SET {", ".join(f"{column} = {_new_value(column)}" for column in columns if column not in _FIXED)}
        WHERE excluded.status IS NOT NULL"""


# By the length of a row. The short ones go first, since one of them may come again with late usage.
_UPSERTS = {len(columns): _upsert(columns) for columns in (COMMON_COLUMNS, COLUMNS)}


class Batch:
    """Rows that are redacted and encoded already, so that the database is held only while they are written."""

    def __init__(
        self,
        row_builder: RowBuilder,
        entries: Sequence[Entry],
        moves: Sequence[SessionMove] = (),
        transcripts: Sequence[EncodedTranscript] = (),
    ) -> None:
        self._row_builder = row_builder
        self._entries = entries
        self._transcripts = transcripts
        self._moves = [(old_id, row_builder.stored_id(new_id)) for old_id, new_id in moves]
        process = process_id()
        self._rows = [row_builder.row(entry, process) for entry in entries]
        self.row_count = len(self._rows)
        self._words = list(map(_words_of, self._rows))
        self._session_ids = {row[_SESSION_ID] for row in self._rows} - {""}
        self._trace_ids = dict.fromkeys(row[_TRACE_ID] for row in self._rows if row[_TRACE_ID] is not None)

    def write(self, connection: Connection) -> None:
        connection.lock_traces(self._trace_ids)
        traces = number_all(connection, self._trace_ids)
        for row in self._rows:
            row[_TRACE_NUMBER] = traces.get(row[_TRACE_ID])
        due = self._due_traces(connection, traces)
        if connection.is_postgres:
            connection.lock_sessions(self._sessions_touched(connection, due))
        if self._rows:
            gained = SessionWriter(connection, self._row_builder).write(self._entries, self._rows)
            for length, upsert in _UPSERTS.items():
                connection.insert(upsert, [row for row in self._rows if len(row) == length])
            history.hide_late_rows(connection, self._session_ids, min(row[_START] for row in self._rows))
        else:
            gained = []
        changed = _move_sessions(connection, self._moves) | pass_fields_down(connection, gained)
        self._summarize(connection, due, changed)
        if traces:
            joins.place_strays(connection, traces)
        texts.write(connection, [*self._texts(), *message_rows.write(connection, self._transcripts)])

    def notify_listeners(self, connection: Connection) -> None:
        """Send a PostgreSQL notification for each row.

        It holds only the id, type and status: anyone who can connect can listen, and the limit is 8,000 bytes.
        """
        payloads = [to_json({"id": row[_ID], "type": row[_TYPE], "status": row[_STATUS]}) for row in self._rows]
        connection.rows("SELECT pg_notify(?, it) FROM unnest(CAST(? AS TEXT[])) it", (EVENTS_CHANNEL, payloads))

    def _texts(self) -> list[texts.Text]:
        return [
            (row[_START], row[_ID], texts.NO_MESSAGE, row[_TRACE_NUMBER], words)
            for row, words in zip(self._rows, self._words, strict=True)
            if words is not None
        ]

    def _sessions_touched(self, connection: Connection, due: Traces) -> list[str]:
        """Also those of the runs' other parts, which this batch may join."""
        sql = f"SELECT DISTINCT session_id FROM {ENTRIES} WHERE trace_number {connection.any_of}"
        stored = connection.rows(sql, (connection.listed(due.values()),))
        return [*self._session_ids, *itertools.chain(*self._moves, *stored)]

    def _summarize(self, connection: Connection, due: Traces, changed: Traces) -> None:
        """`changed` are the traces whose earlier entries have changed too."""
        calls = [row for row in self._rows if value_in(row, _USAGE_DAY) is not None]
        if calls:
            traces = {row[_TRACE_ID]: row[_TRACE_NUMBER] for row in calls}
            summaries.refresh_usage(connection, traces, min(row[_START] for row in calls))
        if due:
            summaries.refresh_runs(connection, due)
            joined, moves = joins.join_parts(connection, due)
            changed |= joined | _move_sessions(connection, moves)
        summaries.refresh(connection, changed)

    def _due_traces(self, connection: Connection, traces: Traces) -> Traces:
        """Those whose runs to work out again. Doing so for a long run in each batch would take quadratic time."""
        due = {row[_TRACE_ID] for row in self._rows if row[_KIND] is not None and row[_PARENT_ID] is None}
        others = {row[_TRACE_ID] for row in self._rows if row[_TYPE] not in SCORE_TYPES} - due - {None}
        if others:
            source = f"{RUNS} WHERE trace_number {connection.any_of} AND operations > {_LONG_RUN}"
            numbers = connection.listed(traces[trace_id] for trace_id in others)
            others -= {key for (key,) in connection.rows_at_once("trace_id", source, (numbers,))}
        return {trace_id: traces[trace_id] for trace_id in (due | others) - {None}}


def _words_of(row: RowValues) -> str | None:
    if row[_INPUT] is None and row[_OUTPUT] is None and row[_KIND] is not None:
        return None
    return texts.of_entry(texts.Source._make(_text_source(row + _PADDING)))


def _possible(connection: Connection, moves: Collection[joins.Move]) -> dict[str, str]:
    """For each old session that exists, where its first move ends."""
    if not moves:
        return {}
    old_ids = connection.listed([old_id for old_id, _ in moves])
    existing = {key for (key,) in connection.rows_at_once("id", f"{SESSIONS} WHERE id {connection.any_of}", (old_ids,))}
    return dict(joins.whole_moves({old_id: new_id for old_id, new_id in [*moves][::-1] if old_id in existing}))


def _move_sessions(connection: Connection, moves: Collection[joins.Move]) -> Traces:
    """Returns the traces that have changed."""
    if not (new_ids := _possible(connection, moves)):
        return {}
    return history.move_sessions(connection, new_ids) | pass_fields_down(connection, set(new_ids.values()))
