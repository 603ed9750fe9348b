"""The names of the store's tables, and constants for their values. Times are microseconds since 1970, in UTC."""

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
TRACES = "agent_otel_traces"
RUNS = "agent_otel_runs"
USAGE = "agent_otel_usage"
PURCHASES = "agent_otel_purchases"
MESSAGES = "agent_otel_messages"
TRANSCRIPTS = "agent_otel_transcripts"
TEXTS = "agent_otel_texts"
TEXT_INDEX = "agent_otel_text_index"  # only in SQLite
EVENTS_CHANNEL = "agent_otel_events"
SIGNALS_CHANNEL = "agent_otel_signals"

USAGE_COLUMNS = tuple(field if field == "web_searches" else f"{field}_tokens" for field in Usage._fields)
# Whose work an entry is, and what ran it. Entries, runs and usage all have these.
CONTEXT_COLUMNS = ("session_id", "team", "project", "profile", "label_set", "user_id", "service", "service_version")
# A run has one value for each. Its `mixed` has the bit of each for which some of its operations have another.
MIXED_BITS = {column: 1 << place for place, column in enumerate(CONTEXT_COLUMNS)}
PERIOD_US = 1_800_000_000  # a price holds for a whole one
HOUR_US = 3_600_000_000
DAY_US = 24 * HOUR_US
END_OF_TIME_NS = 2**63  # in 2262. A later time is in the wrong unit, and could not be read back
# The values of `cost_basis`, which says what a call reported. Each is priced in its own way.
ONLY_TOKENS = 0
TOKENS_AND_CHARGE = 1  # in rows from format 1, an estimate too
ONLY_COST = 2
TOKENS_AND_ESTIMATE = 3
UNMETERED = 4
BEAT_SECONDS = 15
STALE_US = 3 * BEAT_SECONDS * 1_000_000
