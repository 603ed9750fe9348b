"""The store's tables. Times are microseconds since 1970, in UTC."""

from agent_otel._db.database import Connection, Schema
from agent_otel._model.usage import Usage

ENTRIES = "agent_otel_entries"
SESSIONS = "agent_otel_sessions"
FACETS = "agent_otel_session_facets"
SHARES = "agent_otel_session_shares"
LABEL_SETS = "agent_otel_label_sets"
PROCESSES = "agent_otel_processes"
AGENTS = "agent_otel_agents"
SIGNALS = "agent_otel_signals"
SPEND = "agent_otel_spend"
EVENTS_CHANNEL = "agent_otel_events"
SIGNALS_CHANNEL = "agent_otel_signals"

USAGE_COLUMNS = tuple(field if field == "web_searches" else f"{field}_tokens" for field in Usage._fields)
HOUR_US = 3_600_000_000
DAY_US = 24 * HOUR_US
# The values of `cost_basis`, which says what a call reported. Each is priced in its own way.
ONLY_TOKENS = 0
TOKENS_AND_CHARGE = 1  # in rows from format 1, an estimate too
ONLY_COST = 2
TOKENS_AND_ESTIMATE = 3
UNMETERED = 4
BEAT_SECONDS = 15
STALE_US = 3 * BEAT_SECONDS * 1_000_000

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
    "DROP INDEX agent_otel_by_usage",
    "DROP INDEX agent_otel_by_hourly_usage",
    """CREATE INDEX agent_otel_by_usage ON agent_otel_entries (
        model, response_model, provider, server_address, service_tier, cost_basis, usage_day,
        team, project, agent, start_us, profile, label_set, type, status,
        reported_cost, input_tokens, output_tokens, cache_read_tokens, cache_write_tokens, reasoning_tokens,
        input_audio_tokens, output_audio_tokens, input_image_tokens, output_image_tokens, cached_audio_tokens,
        cached_image_tokens, cache_write_1h_tokens, web_searches
    ) WHERE usage_day IS NOT NULL""",
    # This has 30 columns, and PostgreSQL allows 32.
    """CREATE INDEX agent_otel_by_hourly_usage ON agent_otel_entries (
        model, response_model, provider, server_address, service_tier, cost_basis, usage_day, (start_us / 3600000000),
        team, project, agent, start_us, profile, label_set, type, status,
        reported_cost, input_tokens, output_tokens, cache_read_tokens, cache_write_tokens, reasoning_tokens,
        input_audio_tokens, output_audio_tokens, input_image_tokens, output_image_tokens, cached_audio_tokens,
        cached_image_tokens, cache_write_1h_tokens, web_searches
    ) WHERE usage_day IS NOT NULL""",
)
# The columns that format 2 added, each with what a reader of format 1 takes in its place.
_SINCE_FORMAT_2 = {
    "server_address": "NULL",
    "service_tier": "NULL",
    "cache_write_1h_tokens": "0",
    "web_searches": "0",
    "unmetered_requests": "0",
    "a.team": "NULL",  # an agent's; entries have always had one
    "model_calls": "NULL",
    "tool_calls": "NULL",
    "repeats": "NULL",
}

SCHEMA = Schema("store", (_FORMAT_1, _FORMAT_2))


def has_column(connection: Connection, column: str) -> bool:
    """A reader leaves an older store as it is, so a column may be missing."""
    return connection.format >= 2 or column not in _SINCE_FORMAT_2


def selected(connection: Connection, column: str) -> str:
    """SQL for a column, or for the value that a migration would give it."""
    if has_column(connection, column):
        return column
    return _SINCE_FORMAT_2[column]
