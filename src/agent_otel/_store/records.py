"""The records that queries return. A cost is in dollars, and None where no request in it has a known cost."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime

from agent_otel._model.values import Json


@dataclass(frozen=True, kw_only=True)
class Spend:
    """The tokens and cost that several records carry."""

    input_tokens: int = 0
    output_tokens: int = 0
    cache_read_tokens: int = 0  # this and the next are parts of the input
    cache_write_tokens: int = 0
    reasoning_tokens: int = 0  # a part of the output
    cost_usd: float | None = 0.0
    unpriced_requests: int = 0  # the cost leaves these out
    unmetered_requests: int = 0  # they reported no usage, so the tokens leave them out too


@dataclass(frozen=True, kw_only=True)
class SessionRecord(Spend):
    """A session and its totals. A fork's totals are of its own work only."""

    id: str
    team: str | None
    project: str | None
    model: str | None  # the first that it used
    profile: str | None
    labels: Mapping[str, str]
    metadata: Mapping[str, Json]
    started_at: datetime
    ended_at: datetime | None
    status: str  # `running`, or how its latest run ended
    turn_count: int
    tool_calls: int
    llm_calls: int
    errors: int
    forked_from: str | None


@dataclass(frozen=True, kw_only=True)
class TurnRecord(Spend):
    """One turn of a conversation, with the totals of the operations in it."""

    id: str
    index: int  # from 0
    input: Json
    started_at: datetime
    ended_at: datetime | None
    tool_calls: int


@dataclass(frozen=True, kw_only=True)
class OperationRecord(Spend):
    """One workflow, step, agent, tool call, model call or processor, with its own usage."""

    id: str
    kind: str
    name: str | None
    agent: str | None
    session_id: str
    turn_id: str | None
    parent_id: str | None
    trace_id: str | None
    started_at: datetime
    ended_at: datetime | None
    duration_ms: float | None
    status: str
    error_type: str | None
    error_message: str | None
    model: str | None
    provider: str | None
    usage: Mapping[str, int]  # by type, as in the metrics: `input_text`, `output_reasoning` and so on
    arguments: Json
    result: Json


@dataclass(frozen=True, kw_only=True)
class EventRecord:
    """One event, such as a tool call, a decision or an error, with the id of its cause."""

    id: str
    type: str
    name: str | None
    agent: str | None
    session_id: str | None
    trace_id: str | None
    operation_id: str | None  # the operation that this event is, or happened in
    cause_id: str | None
    timestamp: datetime
    duration_ms: float | None
    status: str
    fields: Mapping[str, Json]


@dataclass(frozen=True, kw_only=True)
class SessionDetail:
    """A session with everything in it. A fork's includes what it shares with its source."""

    session: SessionRecord
    turns: tuple[TurnRecord, ...]
    operations: tuple[OperationRecord, ...]
    events: tuple[EventRecord, ...]
    is_complete: bool  # False where `limit` left out the latest


@dataclass(frozen=True, kw_only=True)
class CostGroup(Spend):
    """One group of a `CostSummary`. `key` holds its value of each grouping."""

    key: Mapping[str, str | None]
    requests: int


@dataclass(frozen=True, kw_only=True)
class CostSummary(Spend):
    """The total of all matching model requests, and of each group."""

    requests: int
    groups: tuple[CostGroup, ...]


@dataclass(frozen=True, kw_only=True)
class ToolStats:
    """The calls of one tool: how many, how successful and how long."""

    tool: str | None
    calls: int
    errors: int
    success_rate: float | None  # of the calls that have ended
    avg_duration_ms: float | None
    max_duration_ms: float | None


@dataclass(frozen=True, kw_only=True)
class AgentStats:
    """One agent's counts of events, and the average durations of its calls."""

    agent: str | None
    total_events: int
    tool_calls: int
    llm_calls: int
    decisions: int
    delegations: int
    errors: int
    avg_tool_duration_ms: float | None
    avg_llm_duration_ms: float | None


@dataclass(frozen=True, kw_only=True)
class ErrorGroup:
    """The errors of one agent and type whose messages differ only in ids and numbers."""

    message: str  # with ids and numbers folded
    error_type: str | None
    agent: str | None
    count: int
    last_seen: datetime
    last_event_id: str


@dataclass(frozen=True, kw_only=True)
class Explanation:
    """Why an event happened: its chain of causes, and the decisions along it."""

    event: EventRecord
    chain: tuple[EventRecord, ...]  # from the first cause to the event itself
    decisions: tuple[EventRecord, ...]
