"""Events: things that happen at one moment, inside an operation or outside any."""

from collections.abc import Mapping
from typing import Literal, NamedTuple, TypeAlias

from agent_otel._model.operation import Operation
from agent_otel._model.session import SessionContext
from agent_otel._model.status import Status
from agent_otel._model.values import Json

Range: TypeAlias = tuple[float, float]
Instrument = Literal["counter", "histogram", "gauge"]


class Event(NamedTuple):
    """Something that the application reported with `event()`."""

    name: str
    fields: Mapping[str, Json]


class Decision(NamedTuple):
    """A choice that an agent made, and why."""

    description: str
    chosen: Json
    alternatives: Json
    reasoning: str | None


class Refusal(NamedTuple):
    """The current operation refuses its work."""

    reason: str


class Score(NamedTuple):
    """The result of an evaluation."""

    scorer: str
    value: float | None
    range: Range
    comment: str | None = None
    label: str | None = None  # another library's verdict in words, such as `pass`


class Feedback(NamedTuple):
    """What someone thought of a result."""

    type: str
    source: str | None
    value: float | str | None
    range: Range | None
    comment: str | None = None


class Measurement(NamedTuple):
    """A value for one of the application's own metrics."""

    instrument: Instrument
    name: str
    value: float
    labels: Mapping[str, str]
    buckets: tuple[float, ...] | None = None


class Boundary(NamedTuple):
    """A `session()` or `turn()` block begins or, with a status, ends."""

    of: Literal["session", "turn"]
    id: str
    session_context: SessionContext
    start_ns: int
    status: Status | None = None


class Signal(NamedTuple):
    """A running agent has taken a signal."""

    type: str
    text: str | None


class LimitReached(NamedTuple):
    """A run or a team has passed one of its limits."""

    limit: str
    action: str
    allowed: float
    used: float


AgentEvent: TypeAlias = Event | Decision | Refusal | Score | Feedback | Measurement | Boundary | Signal | LimitReached


class EventContext(NamedTuple):
    """Where and when an event occurred. The ids are 0 outside any span."""

    operation: Operation | None
    session_context: SessionContext
    env: str | None
    tenant: str | None
    trace_id: int
    span_id: int
    exported: bool
    time_ns: int
