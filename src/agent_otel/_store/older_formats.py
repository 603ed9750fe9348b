"""Stores of an older format: how a reader sees one as the newest, and how a migration fills what is new."""

from agent_otel._db.database import Connection
from agent_otel._store import summaries, texts
from agent_otel._store.error_patterns import pattern_of
from agent_otel._store.tables import (
    AGENTS,
    ENTRIES,
    MESSAGES,
    PURCHASES,
    RUNS,
    SESSIONS,
    TEXTS,
    TRACES,
    TRANSCRIPTS,
    USAGE,
)

_PAGE = 5000
_TEXT = "CAST(NULL AS TEXT)"
_WHOLE = "CAST(NULL AS BIGINT)"
_FRACTION = "CAST(NULL AS DOUBLE PRECISION)"
# By format and table: the columns that it added, each with the value that a reader of an older one sees.
_ADDED = {
    2: {
        ENTRIES: {"server_address": _TEXT, "service_tier": _TEXT, "cache_write_1h_tokens": "0", "web_searches": "0"},
        AGENTS: {"unmetered_requests": "0", "team": _TEXT}
        | dict.fromkeys(("model_calls", "tool_calls", "repeats"), _WHOLE),
    },
    3: {
        ENTRIES: dict.fromkeys(("user_id", "service", "service_version"), _TEXT)
        | dict.fromkeys(("remote_parent_id", "span_ids", "caller_id"), _TEXT)
        | dict.fromkeys(("first_token_ms", "score", "score_share"), _FRACTION)
        | {"retries": _WHOLE, "trace_number": "trace_id"},
        SESSIONS: {"user_id": _TEXT, "label_set": _WHOLE},
    },
}


def prelude(connection: Connection) -> str:
    """A `WITH` clause that gives the tables of an older format what they lack."""
    row_key = "ctid" if connection.is_postgres else "rowid"
    stored = "" if connection.is_postgres else "main."  # to SQLite, the bare name would be the clause itself
    queries = {}
    for table in (ENTRIES, SESSIONS, AGENTS):
        columns = ["*", f"{row_key} AS {row_key}"]
        for version in range(connection.format + 1, max(_ADDED) + 1):
            columns += [f"{value} AS {name}" for name, value in _ADDED[version].get(table, {}).items()]
        queries[table] = f"SELECT {', '.join(columns)} FROM {stored}{table}"
    queries[RUNS] = summaries.select_runs(connection, "trace_number IS NOT NULL")
    queries[USAGE] = summaries.select_usage("1 = 1")
    queries[PURCHASES] = summaries.select_purchases(f"{ENTRIES} WHERE usage_day IS NOT NULL")
    queries[MESSAGES] = f"SELECT {_WHOLE} AS id, {_TEXT} AS body WHERE 1 = 0"
    queries[TRANSCRIPTS] = (
        f"SELECT {_WHOLE} AS start_us, {_TEXT} AS entry_id, {_TEXT} AS input_ids, {_TEXT} AS output_ids WHERE 1 = 0"
    )
    queries[TEXTS] = f"""SELECT start_us AS id, start_us, id AS entry_id, 0 AS message_id, trace_number,
        LOWER(COALESCE(input, '') || ' ' || COALESCE(output, '') || ' ' || CASE
            WHEN error_pattern IS NOT NULL THEN COALESCE(error_type, '') || ' ' || COALESCE(error_message, '')
            WHEN kind IS NULL AND type IN ('event', 'refusal') THEN name ELSE '' END) AS words
        FROM {ENTRIES}"""
    inline = "NOT MATERIALIZED " if connection.can_inline else ""
    return f"WITH {', '.join(f'{table} AS {inline}({query})' for table, query in queries.items())} "


def number_traces(connection: Connection) -> None:
    """A step of the migration to format 3."""
    connection.run(
        f"""INSERT INTO {TRACES} (trace_id)
        SELECT trace_id FROM {ENTRIES} WHERE trace_id IS NOT NULL GROUP BY trace_id ORDER BY MIN(start_us)"""
    )
    number = f"SELECT known.trace_number FROM {TRACES} AS known WHERE known.trace_id = {ENTRIES}.trace_id"
    connection.run(f"UPDATE {ENTRIES} SET trace_number = ({number}) WHERE trace_id IS NOT NULL")


def fill_new_tables(connection: Connection) -> None:
    """The last step of the migration to format 3."""
    after = (-(2**62), "")
    while rows := connection.rows_at_once(
        ", ".join(texts.SOURCE_COLUMNS),
        f"""(SELECT * FROM {ENTRIES} WHERE start_us >= ? AND (start_us > ? OR id > ?)
        ORDER BY start_us, id LIMIT {_PAGE}) AS page""",
        (after[0], *after),
    ):
        sources = sorted(map(texts.Source._make, rows), key=lambda source: (source.start_us, source.id))
        found = ((source, words) for source in sources if (words := texts.of_entry(source)) is not None)
        texts.write(connection, [(it.start_us, it.id, texts.NO_MESSAGE, it.trace_number, words) for it, words in found])
        _keep_status_codes_apart(connection, sources)
        after = (sources[-1].start_us, sources[-1].id)
        if len(rows) < _PAGE:
            break
    summaries.fill(connection)


def _keep_status_codes_apart(connection: Connection, sources: list[texts.Source]) -> None:
    """Older formats folded them like any number. A pattern that was cut to fit an index stays as it is."""
    changed = []
    for source in sources:
        if source.error_pattern is not None and "…" not in source.error_pattern[-10:]:
            pattern = pattern_of(source.error_message or "")
            if pattern != source.error_pattern and len(pattern) == len(source.error_pattern):
                changed.append((pattern, source.start_us, source.id))
    connection.run_many(f"UPDATE {ENTRIES} SET error_pattern = ? WHERE start_us = ? AND id = ?", changed)
