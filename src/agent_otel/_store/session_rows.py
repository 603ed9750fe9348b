"""What a batch of entries says about their sessions."""

from dataclasses import dataclass, field
from typing import Any

from agent_otel._db.database import Connection, Database
from agent_otel._store.entry import Entry
from agent_otel._store.inserts import insert
from agent_otel._store.rows import COLUMNS, RowBuilder, SessionFields
from agent_otel._store.schema import FACETS, LABEL_SETS, SESSIONS

_UPSERT_SESSION = f"""
    INSERT INTO {SESSIONS} AS old
        (id, team, project, profile, model, labels, metadata, start_us, last_us, status, status_us)
    VALUES {{rows}} ON CONFLICT (id) DO UPDATE SET
        team = COALESCE(excluded.team, old.team), project = COALESCE(excluded.project, old.project),
        profile = COALESCE(excluded.profile, old.profile), model = COALESCE(old.model, excluded.model),
        labels = COALESCE(excluded.labels, old.labels), metadata = COALESCE(excluded.metadata, old.metadata),
        start_us = CASE WHEN excluded.start_us < old.start_us THEN excluded.start_us ELSE old.start_us END,
        last_us = CASE WHEN excluded.last_us > old.last_us THEN excluded.last_us ELSE old.last_us END,
        status = CASE WHEN excluded.status_us > old.status_us THEN excluded.status ELSE old.status END,
        status_us = CASE WHEN excluded.status_us > old.status_us THEN excluded.status_us ELSE old.status_us END
"""
_SESSION_ID, _AGENT, _MODEL = map(COLUMNS.index, ("session_id", "agent", "model"))


@dataclass(slots=True)
class SessionRow:
    """One session's row, as far as one batch of entries tells of it."""

    start_us: int
    last_us: int
    fields: SessionFields
    last_merged: SessionFields | None = None
    model: str | None = None
    status: str | None = None
    status_us: int = 0
    facets: set[tuple[str, str]] = field(default_factory=set)
    label_sets: set[tuple[str, int]] = field(default_factory=set)

    def merge_fields(self, fields: SessionFields) -> None:
        """Take a later block's fields. What it leaves out stays as it was, as it does from one batch to the next."""
        self.last_merged = fields
        self.fields = SessionFields._make(new or old for new, old in zip(fields, self.fields, strict=True))
        for key, value in fields.labels.items():
            self.facets.add(("label", f"{key}={value}"))
            self.label_sets.add((f"{key}={value}", fields.label_set or 0))


def sessions_in(entries: list[Entry], rows: list[tuple[Any, ...]], row_builder: RowBuilder) -> dict[str, SessionRow]:
    sessions: dict[str, SessionRow] = {}
    for entry, row in zip(entries, rows, strict=True):
        start_us = entry.start_ns // 1000
        last_us = (entry.end_ns or entry.start_ns) // 1000
        fields = row_builder.session_fields(entry.session_context)
        session = sessions.get(row[_SESSION_ID]) or sessions.setdefault(
            row[_SESSION_ID], SessionRow(start_us, last_us, fields)
        )
        session.start_us = min(session.start_us, start_us)
        session.last_us = max(session.last_us, last_us)
        session.model = session.model or row[_MODEL]
        if entry.sets_session_status and last_us >= session.status_us:
            session.status = entry.status
            session.status_us = last_us
        session.facets.update((("agent", row[_AGENT]), ("model", row[_MODEL])))
        if fields is not session.last_merged:
            session.merge_fields(fields)
    return sessions


def write_sessions(
    database: Database, connection: Connection, sessions: dict[str, SessionRow], row_builder: RowBuilder
) -> None:
    # In one order everywhere, so that two processes do not deadlock.
    ordered = [(key, sessions[key]) for key in sorted(sessions) if key]
    rows = []
    for key, session in ordered:
        team, project, profile, labels, _, metadata = session.fields
        described = (
            team,
            project,
            profile,
            session.model,
            row_builder.content(dict(labels) or None),
            row_builder.content(metadata),
        )
        rows.append((key, *described, session.start_us, session.last_us, session.status, session.status_us))
    insert(database, connection, _UPSERT_SESSION, rows)
    facets = [(key, *facet) for key, session in ordered for facet in sorted(it for it in session.facets if it[1])]
    label_sets = sorted({label for session in sessions.values() for label in session.label_sets})
    for table, values in ((FACETS, facets), (LABEL_SETS, label_sets)):
        insert(database, connection, f"INSERT INTO {table} VALUES {{rows}} ON CONFLICT DO NOTHING", values)
