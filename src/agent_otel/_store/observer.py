"""Turns operations and facts into entries, for the store and for Cortex."""

import dataclasses
import os
import time
from collections.abc import Callable, Sequence

from agent_otel._config.settings import Settings
from agent_otel._delivery.sizes import size_of
from agent_otel._model.events import AgentEvent, Boundary, Decision, Event, EventContext, Refusal, Signal
from agent_otel._model.operation import Operation
from agent_otel._model.protocols import Observer, content_named_by
from agent_otel._model.session import SessionContext
from agent_otel._model.values import Json
from agent_otel._runtime import forks
from agent_otel._store.causes import Cause, Causes, Place
from agent_otel._store.entry import Beat, Entry, Move
from agent_otel._store.schema import BEAT_SECONDS

Item = Entry | Move | Beat
Put = Callable[[Item, int], None]

_ENTRY_BYTES = 700
_TYPES = {"tool": "tool_call", "model": "llm_call", "processor": "processor", "agent": "agent"}
# An operation's error and delegation get ids that follow from its own, and share no prefix with it.
_ERROR_ID, _DELEGATION_ID = 0xE5E5E5E5E5E5E5E5, 0x3D3D3D3D3D3D3D3D


def _hex(number: int) -> str:
    return f"{number:016x}"


def _unnamed_session(operation: Operation) -> str:
    turn = operation.session_context.turn
    return turn.id if turn is not None else _hex(operation.run.id)


def session_of(operation: Operation) -> str:
    return operation.session_id or operation.run.session_id or _unnamed_session(operation)


class StoreObserver(Observer):
    def __init__(self, puts: Sequence[Put], settings: Settings) -> None:
        self._puts = puts
        self.wanted_content = content_named_by(settings.capture)
        self._reset_after_fork()
        forks.in_child_while_alive(self._reset_after_fork)

    def _reset_after_fork(self) -> None:
        self._causes = Causes()
        self._running: dict[Operation | str, Entry] = {}
        self._beat_at = time.monotonic()

    def started(self, operation: Operation) -> None:
        cause = self._causes.within(operation.parent_id, operation.start_ns)
        entry = self._entry(operation, cause)
        place = Place(Cause(entry.id, entry.type == "tool_call") if entry.type not in ("step", "processor") else cause)
        if operation.kind == "agent" and operation.caller is not None:
            place.passed_down = Cause(_hex(operation.id ^ _DELEGATION_ID), True)
        elif place.passed_down.id is None:
            place.passed_down = Cause(entry.id)
        self._causes.enter(operation.id, place)
        self._running[operation] = entry
        if operation.status is None:
            self._put_with_delegation(entry, operation)

    def ended(self, operation: Operation) -> None:
        # It is forgotten last, so that this can run again after an interruption. A row that comes twice is stored once.
        if (entry := self._running.get(operation)) is not None:
            self._put_end(operation, entry)
        self._running.pop(operation, None)
        self._causes.leave(operation.id)

    def _put_end(self, operation: Operation, entry: Entry) -> None:
        entry = self._entry(operation, Cause(entry.cause_id, entry.is_caused_by_event), was_in=entry.session_id)
        entry.end_ns, entry.status = operation.end_ns, operation.status
        entry.sets_session_status = operation.parent_id is None or entry.type == "agent"
        self._put_with_delegation(entry, operation)
        if operation.status == "error":
            self._put(self._error(entry, operation, self._causes.find(operation.id)))

    def usage_known(self, operation: Operation) -> None:
        if operation not in self._running:  # it comes late
            entry = self._entry(operation, Cause(None))
            entry.end_ns, entry.status, entry.is_repeat = operation.end_ns, operation.status, True
            self._put(entry)

    def event_occurred(self, event: AgentEvent, where: EventContext) -> None:
        match event:
            case Decision(description, chosen, alternatives, reasoning):
                weighed = {"chosen": chosen, "alternatives": alternatives, "reasoning": reasoning}
                self._note("decision", description, weighed, where)
            case Event(name, fields) if not name.startswith("agent_otel."):
                self._note("event", name, dict(fields), where)
            case Refusal(reason):
                self._note("refusal", reason, None, where)
            case Signal(signal_type, text):
                self._note("signal", signal_type, {"text": text} if text else None, where)
            case Boundary():
                self._boundary(event, where)

    def tick(self) -> None:
        if self._running and time.monotonic() - self._beat_at >= BEAT_SECONDS - 1:
            self._beat_at = time.monotonic()
            self._put(Beat())

    def _entry(self, operation: Operation, cause: Cause, was_in: str | None = None) -> Entry:
        is_run = operation.parent_id is None and operation.kind in ("workflow", "agent")
        entry = Entry(
            _hex(operation.id),
            "run" if is_run else _TYPES.get(operation.kind, "step"),
            operation.name,
            self._session_of(operation, was_in),
            operation.session_context,
            operation.start_ns,
            agent=operation.agent,
            trace_id=operation.trace_id,
            parent_id=None if operation.parent_id is None else _hex(operation.parent_id),
            cause_id=cause.id,
            is_caused_by_event=cause.is_event,
            operation=operation,
        )
        if (details := operation.details) is not None:
            entry.input = details.input if (operation.kind, "input") in self.wanted_content else None
            entry.output = details.output if (operation.kind, "output") in self.wanted_content else None
        return entry

    def _session_of(self, operation: Operation, was_in: str | None = None) -> str:
        run, own, session_id = operation.run, _unnamed_session(operation), session_of(operation)
        # Whatever was written before a span named the conversation follows it there.
        if session_id == run.session_id and (was_in == own or (operation.parent_id is None and operation.status)):
            self._put(Move(own, session_id))
            if (open_turn := self._running.get(own)) is not None:
                self._running[own] = dataclasses.replace(open_turn, session_id=session_id)
        return session_id

    def _session_around(self, session_context: SessionContext) -> str:
        """Outside any operation. A turn may have followed one of its runs into a conversation."""
        if session_context.session.id or session_context.turn is None:
            return session_context.session.id or ""
        open_turn = self._running.get(session_context.turn.id)
        return open_turn.session_id if open_turn else session_context.turn.id

    def _error(self, failed: Entry, operation: Operation, place: Place | None) -> Entry:
        error_id, beneath = _hex(operation.id ^ _ERROR_ID), place and place.failure_beneath
        is_alike = beneath and (None in (beneath[0], operation.error_type) or beneath[0] == operation.error_type)
        passed_up = beneath if is_alike else None
        if operation.parent_id is not None:
            self._causes.place(operation.parent_id).failure_beneath = (operation.error_type, error_id)
        return dataclasses.replace(
            failed,
            id=error_id,
            type="error",
            start_ns=operation.end_ns or operation.start_ns,
            parent_id=failed.id,
            cause_id=passed_up[1] if passed_up else failed.id,
            is_caused_by_event=bool(passed_up) or failed.type in ("tool_call", "llm_call"),
            operation=None,
            failure=operation,
            is_origin=not passed_up,
            sets_session_status=False,
            input=None,
            output=None,
        )

    def _note(self, entry_type: str, name: str, fields: Json, where: EventContext) -> None:
        operation, session_context, at_ns = where.operation, where.session_context, where.time_ns
        session_id = self._session_of(operation) if operation else self._session_around(session_context)
        entry = Entry(
            os.urandom(8).hex(), entry_type, name, session_id, session_context, at_ns, at_ns, "ok", input=fields
        )
        entry.trace_id = where.trace_id
        if operation is not None:
            entry.agent, entry.parent_id = operation.agent, _hex(operation.id)
            entry.cause_id, entry.is_caused_by_event = self._causes.within(
                operation.id, 0 if entry_type == "decision" else at_ns
            )
            if entry_type == "decision":
                self._causes.decided(operation.id, at_ns, entry.id)
        self._put(entry)

    def _boundary(self, boundary: Boundary, where: EventContext) -> None:
        session_context = boundary.session_context
        if not (session_id := self._session_around(session_context)):
            return
        entry = Entry(boundary.id, boundary.of, None, session_id, session_context, boundary.start_ns)
        if boundary.of == "turn" and session_context.turn is not None and ("turn", "input") in self.wanted_content:
            entry.input = session_context.turn.input
        if boundary.status is None:
            self._running[boundary.id] = entry
        elif boundary.id not in self._running:
            return  # it began in the parent of this forked process
        else:
            entry.end_ns, entry.status = where.time_ns, boundary.status
            entry.sets_session_status = boundary.status != "ok"
        self._put(entry)
        if boundary.status is not None:
            self._running.pop(boundary.id, None)

    def _put_with_delegation(self, entry: Entry, operation: Operation) -> None:
        if operation.kind == "agent" and operation.caller is not None:
            delegation_id = _hex(operation.id ^ _DELEGATION_ID)
            alike = dataclasses.replace(entry, operation=None, sets_session_status=False)
            self._put(dataclasses.replace(alike, id=delegation_id, type="delegation", agent=operation.caller))
            entry = dataclasses.replace(entry, cause_id=delegation_id, sets_session_status=False)
        self._put(entry)

    def _put(self, item: Item) -> None:
        size = _ENTRY_BYTES
        if isinstance(item, Entry) and (item.input is not None or item.output is not None):
            size += size_of((item.input, item.output))
        for put in self._puts:
            put(item, size)
