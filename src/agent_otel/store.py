"""Queries the store of past runs: what happened, what failed and what it cost. Start with `open_store`."""

from agent_otel._db.database import StoreError
from agent_otel._store.agent_tools import (
    trace_explain,
    trace_query,
    trace_session_fork,
    trace_session_rewind,
    trace_stats,
)
from agent_otel._store.reader import TelemetryStore, open_store
from agent_otel._store.records import (
    AgentStats,
    CostGroup,
    CostSummary,
    ErrorGroup,
    EventRecord,
    Explanation,
    OperationRecord,
    SessionDetail,
    SessionRecord,
    ToolStats,
    TurnRecord,
)

__all__ = [
    "AgentStats",
    "CostGroup",
    "CostSummary",
    "ErrorGroup",
    "EventRecord",
    "Explanation",
    "OperationRecord",
    "SessionDetail",
    "SessionRecord",
    "StoreError",
    "TelemetryStore",
    "ToolStats",
    "TurnRecord",
    "open_store",
    "trace_explain",
    "trace_query",
    "trace_session_fork",
    "trace_session_rewind",
    "trace_stats",
]
