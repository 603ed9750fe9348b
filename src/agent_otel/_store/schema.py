"""The store's format, as the migrations that build it."""

from agent_otel._db.database import Connection, Schema
from agent_otel._store import older_formats

_FORMAT_1 = (
    # One row for each operation, turn, `session()` block and event. Only an operation has a `kind`.
    """CREATE TABLE agent_otel_entries (
        id TEXT NOT NULL, type TEXT NOT NULL, kind TEXT, name TEXT,
        session_id TEXT NOT NULL, turn_id TEXT, trace_id TEXT, parent_id TEXT, cause_id TEXT, process_id TEXT,
        team TEXT, project TEXT, profile TEXT, label_set BIGINT, agent TEXT,
        start_us BIGINT NOT NULL, end_us BIGINT, duration_ms DOUBLE PRECISION, status TEXT, hidden_us BIGINT,
        error_type TEXT, error_pattern TEXT,
        model TEXT, response_model TEXT, provider TEXT, usage_day BIGINT, cost_basis INTEGER,
        reported_cost DOUBLE PRECISION,
        input_tokens BIGINT, output_tokens BIGINT, cache_read_tokens BIGINT, cache_write_tokens BIGINT,
        reasoning_tokens BIGINT, input_audio_tokens BIGINT, output_audio_tokens BIGINT, input_image_tokens BIGINT,
        output_image_tokens BIGINT, cached_audio_tokens BIGINT, cached_image_tokens BIGINT,
        error_message TEXT, input TEXT, output TEXT
    )""",
    "CREATE INDEX agent_otel_by_session ON agent_otel_entries (session_id, start_us)",
    "CREATE INDEX agent_otel_running ON agent_otel_entries (session_id, process_id) WHERE status IS NULL",
    # The key. Ids are random, so in an index of ids alone each new row would change another page.
    "CREATE UNIQUE INDEX agent_otel_by_time ON agent_otel_entries (start_us, id)",
    # Covering indexes, in the order in which their queries group: those need no sort, and never read the table.
    """CREATE INDEX agent_otel_by_type ON agent_otel_entries
        (type, agent, name, status, start_us, duration_ms, hidden_us, team, project, profile, label_set, model)""",
    """CREATE INDEX agent_otel_by_error ON agent_otel_entries
        (error_pattern, error_type, agent, start_us, hidden_us, team, project, profile, label_set)
        WHERE error_pattern IS NOT NULL""",
    """CREATE INDEX agent_otel_by_usage ON agent_otel_entries (
        model, response_model, provider, cost_basis, usage_day, team, project, agent, start_us,
        profile, label_set, type, status,
        reported_cost, input_tokens, output_tokens, cache_read_tokens, cache_write_tokens, reasoning_tokens,
        input_audio_tokens, output_audio_tokens, input_image_tokens, output_image_tokens, cached_audio_tokens,
        cached_image_tokens
    ) WHERE usage_day IS NOT NULL""",
    """CREATE INDEX agent_otel_by_hourly_usage ON agent_otel_entries (
        model, response_model, provider, cost_basis, usage_day, (start_us / 3600000000), team, project, agent, start_us,
        profile, label_set, type, status,
        reported_cost, input_tokens, output_tokens, cache_read_tokens, cache_write_tokens, reasoning_tokens,
        input_audio_tokens, output_audio_tokens, input_image_tokens, output_image_tokens, cached_audio_tokens,
        cached_image_tokens
    ) WHERE usage_day IS NOT NULL""",
    """CREATE TABLE agent_otel_sessions (
        id TEXT PRIMARY KEY, team TEXT, project TEXT, profile TEXT, model TEXT, labels TEXT, metadata TEXT,
        start_us BIGINT NOT NULL, last_us BIGINT NOT NULL, status TEXT, status_us BIGINT NOT NULL DEFAULT 0,
        forked_from TEXT, rewound_to_us BIGINT, rewound_at_us BIGINT
    )""",
    "CREATE INDEX agent_otel_by_activity ON agent_otel_sessions (last_us)",
    "CREATE INDEX agent_otel_rewound ON agent_otel_sessions (rewound_at_us) WHERE rewound_at_us IS NOT NULL",
    # The agents, models and labels of each session, for filters.
    """CREATE TABLE agent_otel_session_facets (
        session_id TEXT NOT NULL, facet TEXT NOT NULL, value TEXT NOT NULL, PRIMARY KEY (session_id, facet, value)
    )""",
    # The stretches of other sessions that a fork shows, with both ends included.
    """CREATE TABLE agent_otel_session_shares (
        session_id TEXT NOT NULL, source_id TEXT NOT NULL, from_us BIGINT NOT NULL, until_us BIGINT NOT NULL,
        PRIMARY KEY (session_id, source_id, from_us)
    )""",
    "CREATE TABLE agent_otel_label_sets (label TEXT NOT NULL, id BIGINT NOT NULL, PRIMARY KEY (label, id))",
    "CREATE TABLE agent_otel_processes (id TEXT PRIMARY KEY, host TEXT, pid BIGINT, beat_us BIGINT NOT NULL)",
    """CREATE TABLE agent_otel_agents (
        id TEXT PRIMARY KEY, process_id TEXT NOT NULL, parent_id TEXT, agent TEXT, session_id TEXT NOT NULL,
        start_us BIGINT NOT NULL, last_signal BIGINT NOT NULL, state TEXT NOT NULL, operation TEXT,
        input_tokens BIGINT, output_tokens BIGINT, cost_usd DOUBLE PRECISION, unpriced_requests BIGINT
    )""",
    """CREATE TABLE agent_otel_signals (
        agent_id TEXT NOT NULL, sequence BIGINT NOT NULL, type TEXT NOT NULL, text TEXT,
        sent_us BIGINT NOT NULL, taken_us BIGINT, PRIMARY KEY (agent_id, sequence)
    )""",
)

_FORMAT_2 = (
    "ALTER TABLE agent_otel_entries ADD COLUMN server_address TEXT",
    "ALTER TABLE agent_otel_entries ADD COLUMN service_tier TEXT",
    "ALTER TABLE agent_otel_entries ADD COLUMN cache_write_1h_tokens BIGINT DEFAULT 0",
    "ALTER TABLE agent_otel_entries ADD COLUMN web_searches BIGINT DEFAULT 0",
    "ALTER TABLE agent_otel_agents ADD COLUMN unmetered_requests BIGINT DEFAULT 0",
    "ALTER TABLE agent_otel_agents ADD COLUMN team TEXT",
    "ALTER TABLE agent_otel_agents ADD COLUMN model_calls BIGINT",
    "ALTER TABLE agent_otel_agents ADD COLUMN tool_calls BIGINT",
    "ALTER TABLE agent_otel_agents ADD COLUMN repeats BIGINT",
    # For team budgets. The `source` is a process, a call that its process did not price, or '' for all together.
    """CREATE TABLE agent_otel_spend (
        day BIGINT NOT NULL, team TEXT NOT NULL, source TEXT NOT NULL, cost_usd DOUBLE PRECISION, start_us BIGINT,
        PRIMARY KEY (day, source, team)
    )""",
    "CREATE INDEX agent_otel_unpriced ON agent_otel_spend (day) WHERE cost_usd IS NULL",
)


def _create_traces_and_runs(connection: Connection) -> None:
    """In SQLite, only a key of the type `INTEGER` is the row's own, which takes no index and numbers itself."""
    counter, number = ("BIGSERIAL", "BIGINT") if connection.is_postgres else ("INTEGER", "INTEGER")
    connection.run(
        f"CREATE TABLE agent_otel_traces (trace_number {counter} PRIMARY KEY, trace_id TEXT NOT NULL UNIQUE)"
    )
    # The runs and the usage are worked out from the entries. `summaries` says how.
    connection.run(
        f"""CREATE TABLE agent_otel_runs (
            trace_number {number} PRIMARY KEY, trace_id TEXT NOT NULL,
            root_id TEXT, kind TEXT, name TEXT, agent TEXT, turn_id TEXT, hidden_us BIGINT,
            session_id TEXT, team TEXT, project TEXT, profile TEXT, label_set BIGINT, user_id TEXT,
            service TEXT, service_version TEXT,
            start_us BIGINT, end_us BIGINT, status TEXT, process_id TEXT,
            operations BIGINT, mixed INTEGER, has_parts INTEGER, models TEXT,
            has_model_calls INTEGER, has_tool_calls INTEGER
        )"""
    )


def _create_text_index(connection: Connection) -> None:
    """The searchable words of each entry and message, under the database's own full-text index."""
    columns = "start_us BIGINT NOT NULL, entry_id TEXT NOT NULL, message_id BIGINT NOT NULL, "
    columns += "trace_number BIGINT, words TEXT"
    if connection.is_postgres:
        connection.run(
            f"""CREATE TABLE agent_otel_texts (id BIGSERIAL PRIMARY KEY, {columns},
            lexemes TSVECTOR GENERATED ALWAYS AS (to_tsvector('simple', words)) STORED)"""
        )
        connection.run("CREATE INDEX agent_otel_by_word ON agent_otel_texts USING GIN (lexemes)")
        return
    connection.run(f"CREATE TABLE agent_otel_texts (id INTEGER PRIMARY KEY, {columns})")
    connection.run(
        """CREATE VIRTUAL TABLE agent_otel_text_index
        USING fts5(words, content=agent_otel_texts, content_rowid=id, tokenize=ascii, columnsize=0)"""
    )
    add = "INSERT INTO agent_otel_text_index (rowid, words) VALUES (new.id, new.words);"
    remove = (
        "INSERT INTO agent_otel_text_index (agent_otel_text_index, rowid, words) VALUES ('delete', old.id, old.words);"
    )
    for change, actions in (("insert", add), ("delete", remove), ("update", remove + add)):
        connection.run(
            f"CREATE TRIGGER agent_otel_text_{change} AFTER {change} ON agent_otel_texts BEGIN {actions} END"
        )


_FORMAT_3 = (
    "ALTER TABLE agent_otel_entries ADD COLUMN trace_number BIGINT",
    "ALTER TABLE agent_otel_entries ADD COLUMN user_id TEXT",
    "ALTER TABLE agent_otel_entries ADD COLUMN service TEXT",
    "ALTER TABLE agent_otel_entries ADD COLUMN service_version TEXT",
    # A root's `remote_parent_id` is found among another entry's `span_ids`, and that entry becomes its `caller_id`.
    "ALTER TABLE agent_otel_entries ADD COLUMN remote_parent_id TEXT",
    "ALTER TABLE agent_otel_entries ADD COLUMN span_ids TEXT",
    "ALTER TABLE agent_otel_entries ADD COLUMN caller_id TEXT",
    "ALTER TABLE agent_otel_entries ADD COLUMN first_token_ms DOUBLE PRECISION",
    "ALTER TABLE agent_otel_entries ADD COLUMN retries BIGINT",
    "ALTER TABLE agent_otel_entries ADD COLUMN score DOUBLE PRECISION",
    "ALTER TABLE agent_otel_entries ADD COLUMN score_share DOUBLE PRECISION",  # its place in its range, from 0 to 1
    "ALTER TABLE agent_otel_sessions ADD COLUMN user_id TEXT",
    "ALTER TABLE agent_otel_sessions ADD COLUMN label_set BIGINT",
    "DROP INDEX agent_otel_by_usage",
    "DROP INDEX agent_otel_by_hourly_usage",
    "DROP INDEX agent_otel_by_type",
    "DROP INDEX agent_otel_by_error",
    _create_traces_and_runs,
    older_formats.number_traces,
    """CREATE INDEX agent_otel_by_type ON agent_otel_entries (
        type, agent, name, status, start_us, duration_ms, hidden_us, team, project, profile, label_set, model,
        user_id, service, service_version, trace_number
    )""",
    """CREATE INDEX agent_otel_by_error ON agent_otel_entries (
        error_pattern, error_type, agent, start_us, hidden_us, team, project, profile, label_set,
        user_id, service, service_version, trace_number
    ) WHERE error_pattern IS NOT NULL""",
    "CREATE INDEX agent_otel_by_trace ON agent_otel_entries (trace_number, start_us) WHERE trace_number IS NOT NULL",
    """CREATE INDEX agent_otel_by_score ON agent_otel_entries
        (trace_number, name, score, score_share, session_id, hidden_us) WHERE score IS NOT NULL""",
    "CREATE INDEX agent_otel_unplaced ON agent_otel_entries (trace_number, session_id) WHERE session_id = ''",
    "CREATE INDEX agent_otel_runs_by_time ON agent_otel_runs (start_us)",
    """CREATE TABLE agent_otel_usage (
        model TEXT, response_model TEXT, provider TEXT, server_address TEXT, service_tier TEXT, cost_basis INTEGER,
        start_us BIGINT, longest_prompt BIGINT, requests BIGINT, reports BIGINT, reported_cost DOUBLE PRECISION,
        input_tokens BIGINT, output_tokens BIGINT, cache_read_tokens BIGINT, cache_write_tokens BIGINT,
        reasoning_tokens BIGINT, input_audio_tokens BIGINT, output_audio_tokens BIGINT, input_image_tokens BIGINT,
        output_image_tokens BIGINT, cached_audio_tokens BIGINT, cached_image_tokens BIGINT,
        cache_write_1h_tokens BIGINT, web_searches BIGINT,
        trace_number BIGINT, session_id TEXT, team TEXT, project TEXT, profile TEXT, label_set BIGINT, user_id TEXT,
        service TEXT, service_version TEXT, agent TEXT, type TEXT, status TEXT, process_id TEXT, hidden_us BIGINT
    )""",
    "CREATE INDEX agent_otel_usage_by_trace ON agent_otel_usage (trace_number)",
    # What was called on each day, so that a query knows which prices to look up. It may have more than the usage.
    """CREATE TABLE agent_otel_purchases (
        model TEXT, response_model TEXT, provider TEXT, server_address TEXT, service_tier TEXT, cost_basis INTEGER,
        day BIGINT
    )""",
    "CREATE INDEX agent_otel_purchases_by_day ON agent_otel_purchases (day)",
    # Each message of a session, once. The entry is the first whose transcript had it. An erased one has no body.
    """CREATE TABLE agent_otel_messages (
        id BIGINT PRIMARY KEY, session_id TEXT NOT NULL, digest BIGINT, entry_id TEXT NOT NULL, body TEXT
    )""",
    "CREATE INDEX agent_otel_messages_by_session ON agent_otel_messages (session_id, digest, id)",
    # An entry's messages, as JSON: a list of stretches, each the id of its first message and its length.
    """CREATE TABLE agent_otel_transcripts (
        start_us BIGINT NOT NULL, entry_id TEXT NOT NULL, input_ids TEXT NOT NULL, output_ids TEXT NOT NULL,
        PRIMARY KEY (start_us, entry_id)
    )""",
    _create_text_index,
    "CREATE UNIQUE INDEX agent_otel_texts_by_entry ON agent_otel_texts (start_us, entry_id, message_id)",
    "CREATE INDEX agent_otel_texts_outside_runs ON agent_otel_texts (id) WHERE trace_number IS NULL",
    older_formats.fill_new_tables,
)

SCHEMA = Schema("store", (_FORMAT_1, _FORMAT_2, _FORMAT_3), older_formats.prelude)
