"""Gathers each run's entries. A run that lasts is written in parts, so that a kill loses only its last moments."""

import time
from dataclasses import dataclass, field
from typing import NamedTuple

from agent_otel._audit.records import Draft
from agent_otel._delivery.queue import DeliveryQueue
from agent_otel._delivery.sizes import size_of
from agent_otel._model.events import AgentEvent, Decision, EventContext, Feedback, LimitReached, Refusal, Score, Signal
from agent_otel._model.operation import Audit, AuditMode, Details, Operation
from agent_otel._model.protocols import ALL_CONTENT, Observer
from agent_otel._runtime import forks, health

_PART_SECONDS = 1
_PART_BYTES = 256 * 1024
_ENTRY_BYTES = 700
_SMALL_BYTES = 4096
_CROWDED_QUEUE_SHARE = 0.25

AuditedEvent = Decision | Refusal | Signal | LimitReached | Score | Feedback


class OperationEntry(NamedTuple):
    """An operation's start or end, waiting to be written."""

    operation: Operation
    details: Details | None
    has_ended: bool
    lacks_content: bool = False


class EventEntry(NamedTuple):
    """An event, waiting to be written."""

    event: AuditedEvent
    where: EventContext
    mode: AuditMode


@dataclass(slots=True, eq=False)
class Part:
    """Some entries of one run, which become one record. All parts of a run have the same `id`."""

    id: str
    about: Operation | EventContext
    entries: dict[object, OperationEntry | EventEntry] = field(default_factory=dict)
    size: int = 0
    begun_at: float = field(default_factory=time.monotonic)
    draft: Draft | None = None  # made by the writer, and kept for a retry


class AuditObserver(Observer):
    """Collects each run's entries, and queues a part when the run ends or the part is old or large enough."""

    wanted_content = ALL_CONTENT
    links_to_traces = True
    audit_mode: AuditMode

    def __init__(self, queue: DeliveryQueue[Part], default_mode: AuditMode) -> None:
        self._queue = queue
        self.audit_mode = default_mode
        self._reset_after_fork()
        forks.in_child_while_alive(self._reset_after_fork)

    def _reset_after_fork(self) -> None:
        self._parts: dict[str, Part] = {}  # oldest first

    def started(self, operation: Operation) -> None:
        if operation.audit is not None and operation.status is None:
            self._add_operation(operation.audit, OperationEntry(operation, operation.details, False))

    def ended(self, operation: Operation) -> None:
        if (audit := operation.audit) is not None:
            self._add_operation(audit, OperationEntry(operation, operation.details, True))
            if operation.id == audit.root_id:
                self._enqueue(audit.id)

    def event_occurred(self, event: AgentEvent, where: EventContext) -> None:
        if not isinstance(event, AuditedEvent):
            return
        size = size_of(event)
        if where.operation is None:
            if self.audit_mode != "off":
                audit = Audit.new(0, self.audit_mode)
                self._add(audit.id, where, object(), EventEntry(event, where, audit.mode), size)
                self._enqueue(audit.id)
        elif (own := where.operation.audit) is not None:
            self._add(own.id, where.operation, object(), EventEntry(event, where, own.mode), size)

    def tick(self) -> None:
        due = time.monotonic() - _PART_SECONDS
        for part in [part for part in self._parts.values() if part.begun_at <= due]:
            self._enqueue(part.id)

    def flush(self) -> None:
        for audit_id in list(self._parts):
            self._enqueue(audit_id)

    def _add_operation(self, audit: Audit, entry: OperationEntry) -> None:
        operation = entry.operation
        details = entry.details
        size = 0
        if details is not None:
            size = size_of((details.input, details.output, operation.error_message))
            if details.transcript is not None:  # the entry keeps it alive
                size += details.transcript.size
            # When the queue is filling up, drop large content, so that whole records need not be dropped.
            if size > _SMALL_BYTES and self._queue.share_used() > _CROWDED_QUEUE_SHARE:
                health.dropped("audit_content")
                bare = Details(reads=details.reads, writes=details.writes)
                entry = entry._replace(details=bare, lacks_content=True)
                size = 0
        self._add(audit.id, operation, operation, entry, size)  # its end takes the place of an unwritten start

    def _add(
        self, audit_id: str, about: Operation | EventContext, key: object, entry: OperationEntry | EventEntry, size: int
    ) -> None:
        part = self._parts.get(audit_id) or self._parts.setdefault(audit_id, Part(audit_id, about))
        part.entries[key] = entry
        part.size += _ENTRY_BYTES + size
        if part.size >= _PART_BYTES:
            self._enqueue(audit_id)

    def _enqueue(self, audit_id: str) -> None:
        if (part := self._parts.get(audit_id)) is not None:
            self._queue.put(part, part.size)
            del self._parts[audit_id]  # only now, so that an interruption cannot lose it
