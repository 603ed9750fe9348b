"""The items that the observer queues for the writers."""

from dataclasses import dataclass
from typing import NamedTuple

from agent_otel._model.messages import UnreadTranscript
from agent_otel._model.operation import Operation, Service
from agent_otel._model.session import SessionContext
from agent_otel._model.values import Json

SCORE_TYPES = ("score", "feedback")
CORE_EVENT_TYPES = ("tool_call", "llm_call", "decision", "delegation", "error")
EVENT_TYPES = (*CORE_EVENT_TYPES, "event", "refusal", "signal", "limit", *SCORE_TYPES)
# Of one moment, within an operation or outside any.
FACT_TYPES = ("decision", "event", "refusal", "signal", "limit", *SCORE_TYPES)
OPERATION_TYPES = ("run", "agent", "step", "processor", "tool_call", "llm_call")


@dataclass(slots=True)
class Entry:
    """An operation, event, turn or `session()` block, before it becomes a row.

    It is made on the application's thread, so it only refers to its data. The writer redacts and encodes that.
    """

    id: str
    type: str
    name: str | None
    session_id: str
    session_context: SessionContext
    start_ns: int
    end_ns: int | None = None
    status: str | None = None  # None while it runs
    agent: str | None = None
    trace_id: int = 0  # of a turn: that of its first run
    service: Service = Service()
    user: str | None = None  # as its run's span names it, where the session does not
    parent_id: str | None = None
    cause_id: str | None = None
    is_caused_by_event: bool = False
    operation: Operation | None = None  # if this entry is an operation's own row
    failure: Operation | None = None  # for an error, the operation that failed
    is_origin: bool = False  # for an error: it arose here, and was not passed up by a child
    is_repeat: bool = False  # it was already written as ended, and comes again with late usage
    sets_session_status: bool = False
    input: Json = None
    output: Json = None

    @property
    def duration_ms(self) -> float | None:
        if self.end_ns is None or self.status == "abandoned" or self.type == "error" or self.type in FACT_TYPES:
            return None
        return max(self.end_ns - self.start_ns, 0) / 1e6


class EntryMessages(NamedTuple):
    """The messages of an entry that was queued just before."""

    entry_id: str
    start_ns: int
    transcript: UnreadTranscript


class SessionMove(NamedTuple):
    """Moves a run's entries to another session, once a span has named the conversation that they belong to."""

    old_session_id: str
    new_session_id: str


class Heartbeat(NamedTuple):
    """Makes the writer record that this process is alive, and its spend, when there is nothing else to write."""
