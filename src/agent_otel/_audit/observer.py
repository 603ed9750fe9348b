"""Gathers each run's entries. A run that lasts is written in parts, so that a kill loses only its last moments."""

import time
from dataclasses import dataclass, field
from typing import NamedTuple

from agent_otel._audit.records import Draft
from agent_otel._delivery.queue import DeliveryQueue
from agent_otel._delivery.sizes import size_of
from agent_otel._model.events import AgentEvent, Decision, EventContext, Refusal, Signal
from agent_otel._model.operation import Audit, AuditMode, Details, Operation
from agent_otel._model.protocols import ALL_CONTENT, Observer
from agent_otel._runtime import forks, health

_PART_SECONDS = 1
_PART_BYTES = 256 * 1024
_ENTRY_BYTES = 700
_SMALL_BYTES = 4096
_CROWDED = 0.25


class Reached(NamedTuple):
    """An operation's start or end."""

    operation: Operation
    details: Details | None
    has_ended: bool
    lacks_content: bool = False


class Noted(NamedTuple):
    event: Decision | Refusal | Signal
    where: EventContext
    mode: AuditMode


@dataclass(slots=True, eq=False)
class Part:
    id: str
    about: Operation | EventContext
    entries: dict[object, Reached | Noted] = field(default_factory=dict)
    size: int = 0
    begun_at: float = field(default_factory=time.monotonic)
    draft: Draft | None = None  # the writer's, kept for a retry


class AuditObserver(Observer):
    wanted_content = ALL_CONTENT
    links_to_traces = True
    audit_mode: AuditMode

    def __init__(self, queue: DeliveryQueue[Part], default_mode: AuditMode) -> None:
        self._queue, self.audit_mode = queue, default_mode
        self._reset_after_fork()
        forks.in_child_while_alive(self._reset_after_fork)

    def _reset_after_fork(self) -> None:
        self._parts: dict[str, Part] = {}  # oldest first

    def started(self, operation: Operation) -> None:
        if operation.audit is not None and operation.status is None:
            self._reached(operation.audit, Reached(operation, operation.details, False))

    def ended(self, operation: Operation) -> None:
        if (audit := operation.audit) is not None:
            self._reached(audit, Reached(operation, operation.details, True))
            if operation.id == audit.root_id:
                self._write(audit.id)

    def event_occurred(self, event: AgentEvent, where: EventContext) -> None:
        if not isinstance(event, Decision | Refusal | Signal):
            return
        size = size_of(event)
        if where.operation is None:
            if self.audit_mode != "off":
                audit = Audit.new(0, self.audit_mode)
                self._add(audit.id, where, object(), Noted(event, where, audit.mode), size)
                self._write(audit.id)
        elif (own := where.operation.audit) is not None:
            self._add(own.id, where.operation, object(), Noted(event, where, own.mode), size)

    def tick(self) -> None:
        due = time.monotonic() - _PART_SECONDS
        for part in [part for part in self._parts.values() if part.begun_at <= due]:
            self._write(part.id)

    def flush(self) -> None:
        for audit_id in list(self._parts):
            self._write(audit_id)

    def _reached(self, audit: Audit, entry: Reached) -> None:
        operation, details = entry.operation, entry.details
        size = size_of((details.input, details.output, operation.error_message)) if details else 0
        if details is not None and size > _SMALL_BYTES and self._queue.share_used() > _CROWDED:  # better than no record
            health.dropped("audit_content")
            bare = Details(reads=details.reads, writes=details.writes)
            entry, size = entry._replace(details=bare, lacks_content=True), 0
        self._add(audit.id, operation, operation, entry, size)  # its end takes the place of an unwritten start

    def _add(
        self, audit_id: str, about: Operation | EventContext, key: object, entry: Reached | Noted, size: int
    ) -> None:
        part = self._parts.get(audit_id) or self._parts.setdefault(audit_id, Part(audit_id, about))
        part.entries[key] = entry
        part.size += _ENTRY_BYTES + size
        if part.size >= _PART_BYTES:
            self._write(audit_id)

    def _write(self, audit_id: str) -> None:
        if (part := self._parts.pop(audit_id, None)) is not None:
            self._queue.put(part, part.size)
