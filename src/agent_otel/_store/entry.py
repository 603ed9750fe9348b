"""What the observer hands to the writers. It is made on the application's thread, so it only refers to things."""

from dataclasses import dataclass
from typing import NamedTuple

from agent_otel._model.operation import Operation
from agent_otel._model.session import SessionContext
from agent_otel._model.values import Json

CORE_EVENT_TYPES = ("tool_call", "llm_call", "decision", "delegation", "error")
EVENT_TYPES = (*CORE_EVENT_TYPES, "event", "refusal", "signal")
FACT_TYPES = ("decision", "event", "refusal", "signal")  # of one moment, within an operation or outside any
OPERATION_TYPES = ("run", "agent", "step", "processor", "tool_call", "llm_call")


@dataclass(slots=True)
class Entry:
    id: str
    type: str
    name: str | None
    session_id: str
    session_context: SessionContext
    start_ns: int
    end_ns: int | None = None
    status: str | None = None  # None while it runs
    agent: str | None = None
    trace_id: int = 0
    parent_id: str | None = None
    cause_id: str | None = None
    is_caused_by_event: bool = False
    operation: Operation | None = None  # that this row is
    failure: Operation | None = None  # for an error, the operation that failed
    is_origin: bool = False  # of an error: it did not merely pass up from beneath
    is_repeat: bool = False  # it has been written as ended before
    sets_session_status: bool = False
    input: Json = None
    output: Json = None

    @property
    def duration_ms(self) -> float | None:
        if self.end_ns is None or self.status == "abandoned" or self.type == "error" or self.type in FACT_TYPES:
            return None
        return max(self.end_ns - self.start_ns, 0) / 1e6


class Move(NamedTuple):
    """A run has turned out to be part of a conversation."""

    old_session_id: str
    new_session_id: str


class Beat(NamedTuple):
    """Nothing to write, but this process and its running work are alive."""
