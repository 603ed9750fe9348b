"""Writes the rows of the sessions, and gives each entry what its session has and it lacks.

A session that is continued, in any process, keeps its team, project, profile, user and labels.
"""

import functools
import json
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

from agent_otel._db.database import Connection
from agent_otel._model.session import Session
from agent_otel._model.values import Json, to_json
from agent_otel._store.entry import Entry
from agent_otel._store.history import MERGED_ACTIVITY
from agent_otel._store.rows import COLUMNS, INHERITED_COLUMNS, RowBuilder, RowValues, SessionFields, digest
from agent_otel._store.tables import ENTRIES, FACETS, LABEL_SETS, SESSIONS
from agent_otel._store.traces import Traces, traces_where

_SESSION_ID, _AGENT, _MODEL, _START = map(COLUMNS.index, ("session_id", "agent", "model", "start_us"))
_INHERITED = slice(COLUMNS.index(INHERITED_COLUMNS[0]), COLUMNS.index(INHERITED_COLUMNS[-1]) + 1)
_UPSERT = f"""
    INSERT INTO {SESSIONS} AS old
        (id, {", ".join(INHERITED_COLUMNS)}, labels, model, metadata, start_us, last_us, status, status_us)
    VALUES {{rows}} ON CONFLICT (id) DO UPDATE SET
        {", ".join(f"{column} = excluded.{column}" for column in (*INHERITED_COLUMNS, "labels"))},
        model = COALESCE(old.model, excluded.model), metadata = COALESCE(excluded.metadata, old.metadata),
        {MERGED_ACTIVITY}
"""
_Labels = tuple[tuple[str, str], ...]
_Inherited = tuple[str | None, str | None, str | None, int | None, str | None]


@dataclass(slots=True)
class _SessionRow:
    """One session's row, as far as the store and one batch of entries tell of it."""

    start_us: int
    last_us: int
    fields: SessionFields | None  # None for a new session, until its first entry
    last_given: Session | None = None
    last_user: str | None = None
    inherited: _Inherited = (None,) * 5
    has_gained: bool = False  # it has a field that its earlier entries lack
    metadata: Json = None
    model: str | None = None
    status: str | None = None
    status_us: int = 0
    agents: set[str | None] = field(default_factory=set)
    models: set[str] = field(default_factory=set)
    labels: set[str] = field(default_factory=set)


class SessionWriter:
    """The sessions of one batch, within its transaction."""

    def __init__(self, connection: Connection, row_builder: RowBuilder) -> None:
        self._connection = connection
        self._row_builder = row_builder
        self._sessions: dict[str, _SessionRow] = {}
        self._label_sets: set[tuple[str, int]] = set()

    def write(self, entries: Sequence[Entry], rows: Sequence[RowValues]) -> list[str]:
        """Write the sessions, and complete `rows`. Returns those that need `pass_fields_down` once the rows are in."""
        stored = self._stored_fields({row[_SESSION_ID] for row in rows})
        starts = [row[_START] for row in rows]
        for place in sorted(range(len(rows)), key=starts.__getitem__):
            entry = entries[place]
            row = rows[place]
            session_id = row[_SESSION_ID]
            session = self._sessions.get(session_id)
            if session is None or not session_id:  # entries with no session have nothing in common
                session = self._sessions[session_id] = _SessionRow(row[_START], row[_START], stored.get(session_id))
            self._add(session, entry, row)
        self._sessions.pop("", None)
        self._insert()
        return [session_id for session_id, session in self._sessions.items() if session.has_gained]

    def _stored_fields(self, session_ids: Collection[str]) -> dict[str, SessionFields]:
        connection = self._connection
        rows = connection.rows_at_once(
            "id, team, project, profile, labels, user_id",
            f"{SESSIONS} WHERE id {connection.any_of}",
            (connection.listed(session_ids),),
        )
        return {
            key: SessionFields(team, project, profile, _parsed_labels(labels), user)
            for key, team, project, profile, labels, user in rows
        }

    def _add(self, session: _SessionRow, entry: Entry, row: RowValues) -> None:
        if entry.session_context.session is not session.last_given or entry.user != session.last_user:
            session.last_given = entry.session_context.session
            session.last_user = entry.user
            given = self._row_builder.session_fields(entry.session_context)
            if given.user is None and entry.user is not None:
                given = given._replace(user=self._row_builder.stored_id(entry.user))
            self._merge(session, given)
            session.metadata = dict(entry.session_context.session.metadata) or session.metadata
        row[_INHERITED] = session.inherited
        last_us = (entry.end_ns or entry.start_ns) // 1000
        if last_us > session.last_us:
            session.last_us = last_us
        if len(row) > _MODEL and (model := row[_MODEL]) is not None:
            session.model = session.model or model
            session.models.add(model)
        if entry.sets_session_status and last_us >= session.status_us:
            session.status = entry.status
            session.status_us = last_us
        session.agents.add(row[_AGENT])

    def _merge(self, session: _SessionRow, given: SessionFields) -> None:
        """The settings' labels beat the stored ones, since they may describe a release. Their team does not."""
        known = session.fields or SessionFields()
        defaults = self._row_builder.defaults
        if given.team and known.team not in (None, given.team, defaults.team):
            known = SessionFields()  # another tenant has used the same id
        fields = SessionFields(
            given.team or known.team or defaults.team,
            given.project or known.project or defaults.project,
            given.profile or known.profile,
            {**known.labels, **defaults.labels, **given.labels},
            given.user or known.user,
        )
        if session.fields is not None and any(new and not old for new, old in zip(fields, known, strict=True)):
            session.has_gained = True
        label_set = _label_set(tuple(sorted(fields.labels.items())))
        for key, value in fields.labels.items():
            session.labels.add(f"{key}={value}")
            self._label_sets.add((f"{key}={value}", label_set or 0))
        session.fields = fields
        session.inherited = (fields.team, fields.project, fields.profile, label_set, fields.user)

    def _insert(self) -> None:
        rows = []
        facets = []
        for key, session in sorted(self._sessions.items()):
            labels = session.fields and session.fields.labels
            described = (to_json(dict(sorted(labels.items()))) if labels else None, session.model)
            times = (session.start_us, session.last_us, session.status, session.status_us)
            rows.append((key, *session.inherited, *described, self._row_builder.content(session.metadata), *times))
            for facet, values in (("agent", session.agents), ("label", session.labels), ("model", session.models)):
                facets += [(key, facet, value) for value in sorted(filter(None, values))]
        self._connection.insert(_UPSERT, rows)
        # In one order everywhere, so that two processes do not deadlock.
        self._connection.insert(f"INSERT INTO {FACETS} VALUES {{rows}} ON CONFLICT DO NOTHING", facets)
        self._connection.insert(
            f"INSERT INTO {LABEL_SETS} VALUES {{rows}} ON CONFLICT DO NOTHING", sorted(self._label_sets)
        )


def pass_fields_down(connection: Connection, session_ids: Collection[str]) -> Traces:
    """Give the entries of these sessions the fields that they lack. Returns the traces that have changed."""
    if not session_ids:
        return {}
    of_session = f"FROM {SESSIONS} AS own WHERE own.id = {ENTRIES}.session_id"
    lacks = " OR ".join(f"({ENTRIES}.{column} IS NULL AND own.{column} IS NOT NULL)" for column in INHERITED_COLUMNS)
    same_team = f"({ENTRIES}.team IS NULL OR {ENTRIES}.team = own.team)"
    condition = f"session_id {connection.any_of} AND EXISTS (SELECT 1 {of_session} AND {same_team} AND ({lacks}))"
    values = (connection.listed(session_ids),)
    traces = traces_where(connection, condition, values)
    filled = ", ".join(f"COALESCE({ENTRIES}.{column}, own.{column})" for column in INHERITED_COLUMNS)
    connection.run(
        f"UPDATE {ENTRIES} SET ({', '.join(INHERITED_COLUMNS)}) = (SELECT {filled} {of_session}) WHERE {condition}",
        values,
    )
    return traces


def _parsed_labels(text: str | None) -> dict[str, str]:
    labels = json.loads(text or "{}")
    return labels if isinstance(labels, dict) else {}  # an older format cut those that were too long


@functools.lru_cache(maxsize=1024)
def _label_set(labels: _Labels) -> int | None:
    return digest(to_json(dict(labels))) if labels else None
