"""The records that queries return. A cost is in dollars, and None where no request in it has a known cost."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime

from agent_otel._model.values import Json, as_text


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
class Message:
    """One message to or from a model or an agent, with parts as in the GenAI conventions.

    A part's `type` is `text` or `reasoning`, with `content`; `tool_call`, with `id`, `name` and `arguments`;
    `tool_call_response`, with `id` and `response`; or `media`, with `mime_type` and `bytes` or `uri`.
    """

    role: str  # `system`, `user`, `assistant` or `tool`; or `erased`, with no parts
    parts: tuple[Mapping[str, Json], ...]
    name: str | None = None

    @property
    def text(self) -> str:
        """Its text parts, joined."""
        return "\n".join(as_text(part.get("content")) for part in self.parts if part.get("type") == "text")


@dataclass(frozen=True, kw_only=True)
class ScoreRecord:
    """One score, or one piece of feedback."""

    id: str
    type: str  # `score` or `feedback`
    name: str  # the scorer, or the type of feedback
    value: float | str | None
    range: tuple[float, float] | None
    label: str | None  # an evaluator's verdict in words
    source: str | None
    comment: str | None
    trace_id: str | None
    operation_id: str | None
    timestamp: datetime


@dataclass(frozen=True, kw_only=True)
class RunRecord(Spend):
    """One trace, with its totals in every process. Its name, service and release are those of its first root."""

    trace_id: str
    name: str | None
    kind: str
    session_id: str
    turn_id: str | None
    team: str | None
    project: str | None
    profile: str | None
    user: str | None
    labels: Mapping[str, str]
    service: str | None
    release: str | None
    services: tuple[str, ...]
    models: tuple[str, ...]
    started_at: datetime
    ended_at: datetime | None
    duration_ms: float | None
    status: str
    llm_calls: int
    tool_calls: int
    errors: int  # each where it arose, whether or not it was handled
    scores: Mapping[str, float]  # by name, the mean of the scores and feedback that are numbers
    input: Json  # its turn's input, or else the last thing that the user said before its first call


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
    errors: int  # each where it arose
    forked_from: str | None
    user: str | None = None
    models: tuple[str, ...] = ()
    scores: Mapping[str, float] = field(default_factory=dict)  # as for a run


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
    service: str | None = None
    first_token_ms: float | None = None
    retries: int = 0
    serves_parent: bool = False  # it is the server's end of its parent's tool call, and not a call of its own
    input_messages: tuple[Message, ...] = ()  # these two only from `get_run` and `get_operation`
    output_messages: tuple[Message, ...] = ()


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
    is_passed_up: bool = False  # an error that arose in an operation beneath, and counts there


@dataclass(frozen=True, kw_only=True)
class SessionDetail:
    """A session with everything in it. A fork's includes what it shares with its source."""

    session: SessionRecord
    turns: tuple[TurnRecord, ...]
    operations: tuple[OperationRecord, ...]
    events: tuple[EventRecord, ...]
    is_complete: bool  # False where `limit` left out the latest


@dataclass(frozen=True, kw_only=True)
class RunDetail:
    """A run with everything in it, in order of time. An operation's `parent_id` may lead to another process."""

    run: RunRecord
    operations: tuple[OperationRecord, ...]
    events: tuple[EventRecord, ...]
    scores: tuple[ScoreRecord, ...]
    messages: tuple[Message, ...]  # of its model calls, each once
    output: Json  # its root's answer, or else, unless it failed, that of its last model call
    is_complete: bool  # False where `limit` left out the latest


@dataclass(frozen=True, kw_only=True)
class SearchHit:
    """A run or a session that has the text, with the latest place in it that does."""

    trace_id: str | None
    session_id: str | None
    operation_id: str | None
    found_in: str  # `id`, `message`, `input`, `arguments`, `result`, `error`, `comment`, or the type of an event
    snippet: str
    timestamp: datetime
    run: RunRecord | None


@dataclass(frozen=True, kw_only=True)
class MeanScore:
    """The mean of one scorer's values, and how many there are."""

    mean: float
    count: int
    stdev: float | None  # of the sample; None for one value


@dataclass(frozen=True, kw_only=True)
class ComparisonGroup:
    """One side of a comparison. Percentiles are exact, by nearest rank."""

    key: str | None  # None for the runs that have no such value
    runs: int
    ended_runs: int
    failed_runs: int
    error_rate: float | None  # of the runs that have ended
    p50_ms: float | None
    p95_ms: float | None
    costed_runs: int  # those that have ended, and whose whole cost is known
    p50_cost_usd: float | None
    p95_cost_usd: float | None
    scores: Mapping[str, MeanScore]
    first_seen: datetime


@dataclass(frozen=True, kw_only=True)
class Erasure:
    """What `erase` has removed, or would."""

    sessions: int
    runs: int
    entries: int  # operations, turns and events
    messages: int
    not_reached: tuple[str, ...]  # where the same data may still be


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
    """The errors of one agent and type whose messages differ only in ids and numbers, but for a status code."""

    message: str  # with ids and numbers folded
    error_type: str | None
    agent: str | None
    count: int
    last_seen: datetime
    last_event_id: str
    sample: str | None = None  # the latest message, as it was
    last_trace_id: str | None = None


@dataclass(frozen=True, kw_only=True)
class Explanation:
    """Why an event happened: its chain of causes, and the decisions along it."""

    event: EventRecord
    chain: tuple[EventRecord, ...]  # from the first cause to the event itself
    decisions: tuple[EventRecord, ...]
