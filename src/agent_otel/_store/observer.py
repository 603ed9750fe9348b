"""Turns operations and events into entries, for the store and for Cortex."""

import dataclasses
import os
import time
from collections.abc import Callable, Sequence

from agent_otel._config.settings import Settings
from agent_otel._delivery.sizes import size_of
from agent_otel._model.events import (
    AgentEvent,
    Boundary,
    Decision,
    Event,
    EventContext,
    Feedback,
    LimitReached,
    Refusal,
    Score,
    Signal,
)
from agent_otel._model.operation import Operation, Service, default_session_of, session_of
from agent_otel._model.protocols import Observer, content_named_by
from agent_otel._model.session import SessionContext
from agent_otel._model.values import Json
from agent_otel._runtime import forks, health, log
from agent_otel._store.causes import Cause, CauseContext, CauseTracker
from agent_otel._store.entry import SCORE_TYPES, Entry, EntryMessages, Heartbeat, SessionMove
from agent_otel._store.spend import SpendLedger
from agent_otel._store.tables import BEAT_SECONDS

Item = Entry | EntryMessages | SessionMove | Heartbeat
Put = Callable[[Item, int], None]

_ENTRY_BYTES = 700
_MAX_SHARE_FOR_MESSAGES = 0.75  # of the queue. The rest is kept for the rows, which hold the counts
_OFTEN_QUICK = ("model", "tool", "processor")  # many end within a tick, and then need only one row
_TYPES = {"tool": "tool_call", "model": "llm_call", "processor": "processor", "agent": "agent"}
# An operation's error and delegation get ids that follow from its own, and share no prefix with it.
_ERROR_ID = 0xE5E5E5E5E5E5E5E5
_DELEGATION_ID = 0x3D3D3D3D3D3D3D3D


def _hex(number: int) -> str:
    return "%016x" % number  # noqa: UP031 - twice as fast as a format string


def _type_of(operation: Operation) -> str:
    if operation.parent_id is None and operation.kind in ("workflow", "agent"):
        return "run"
    return _TYPES.get(operation.kind, "step")


class StoreObserver(Observer):
    """Makes an entry of each start, end and event, and hands it to every queue in `puts`."""

    joins_processes = True

    def __init__(
        self,
        puts: Sequence[Put],
        settings: Settings,
        ledger: SpendLedger | None = None,
        share_after: Callable[[int], float] = lambda _: 0,
    ) -> None:
        """`share_after` tells how full the store's queue would be with so many more bytes."""
        self._share_after = share_after
        self._service = Service()  # of the latest operation, for the entries outside any
        self._puts = puts
        self._ledger = ledger
        self.wanted_content = content_named_by(settings.capture)
        self._reset_after_fork()
        forks.in_child_while_alive(self._reset_after_fork)

    def _reset_after_fork(self) -> None:
        self._causes = CauseTracker()
        self._running: dict[Operation, tuple[Cause, str]] = {}  # each with its cause, and its session as it started
        self._unwritten: dict[Operation, None] = {}  # those of them whose start waits for the next tick
        self._open_blocks: dict[str, Entry] = {}  # of `session()` and `turn()`
        self._latest_traces: dict[str, int] = {}  # by open turn
        self._last_heartbeat = time.monotonic()

    def started(self, operation: Operation) -> None:
        cause = self._causes.cause_within(operation.parent_id, operation.start_ns)
        if operation.kind == "agent" and operation.caller is not None:
            cause_of_children = Cause(_hex(operation.id ^ _DELEGATION_ID), True)
        elif _type_of(operation) in ("step", "processor") and cause.id is not None:
            cause_of_children = cause
        else:
            cause_of_children = Cause(_hex(operation.id), operation.kind == "tool")
        self._causes.enter(operation.id, CauseContext(cause_of_children))
        self._running[operation] = (cause, session_of(operation))
        self._service = operation.service
        if operation.parent_id is None and operation.session_context.turn is not None:
            self._note_run_of_turn(operation.session_context.turn.id, operation.trace_id)
        if operation.status is not None:
            return
        has_messages = operation.details is not None and operation.details.transcript is not None  # only for this call
        if operation.kind in _OFTEN_QUICK and operation.parent_id is not None and not has_messages:
            self._unwritten[operation] = None
        else:
            self._put_start(operation)

    def _put_start(self, operation: Operation) -> None:
        entry = self._entry(operation, *self._running[operation])
        self._put_with_delegation(entry, operation)
        self._put_messages(entry, operation)

    def _note_run_of_turn(self, turn_id: str, trace_id: int) -> None:
        if (open_turn := self._open_blocks.get(turn_id)) is not None:
            self._latest_traces[turn_id] = trace_id
            open_turn.trace_id = open_turn.trace_id or trace_id

    def ended(self, operation: Operation) -> None:
        # Forget it last, so that this hook can run again after an interruption. A repeated row is stored once.
        self._unwritten.pop(operation, None)
        if (start := self._running.get(operation)) is not None:
            self._put_end(operation, self._entry(operation, *start))
        self._running.pop(operation, None)
        self._causes.leave(operation.id)

    def _put_end(self, operation: Operation, entry: Entry) -> None:
        entry.end_ns = operation.end_ns
        entry.status = operation.status
        entry.sets_session_status = operation.parent_id is None or entry.type == "agent"
        self._put_with_delegation(entry, operation)
        self._put_messages(entry, operation)
        error_id = None
        if operation.status == "error":
            error = self._error(entry, operation, self._causes.find(operation.id))
            self._put(error)
            error_id = error.id
        self._causes.note_end(operation, error_id)

    def usage_known(self, operation: Operation) -> None:
        if self._ledger is not None:
            self._ledger.usage_known(operation)
        if operation not in self._running:  # the usage came after the operation's end, so its row is written again
            entry = self._entry(operation, Cause(None))
            entry.end_ns = operation.end_ns
            entry.status = operation.status
            entry.is_repeat = True
            self._put(entry)

    def cost_known(self, operation: Operation) -> None:
        if self._ledger is not None and self._ledger.cost_known(operation) and operation not in self._running:
            self._put(Heartbeat())  # no row of the operation's own follows, for the new total to go with

    def event_occurred(self, event: AgentEvent, where: EventContext) -> None:
        match event:
            case Decision(description, chosen, alternatives, reasoning):
                choice = {"chosen": chosen, "alternatives": alternatives, "reasoning": reasoning}
                self._put_event("decision", description, choice, where)
            case Event(name, fields) if not name.startswith("agent_otel."):
                self._put_event("event", name, dict(fields), where)
            case Refusal(reason):
                self._put_event("refusal", reason, None, where)
            case Signal(signal_type, text):
                self._put_event("signal", signal_type, {"text": text} if text else None, where)
            case LimitReached(limit, action, allowed, used):
                self._put_event("limit", limit, {"action": action, "allowed": allowed, "used": used}, where)
            case Score() | Feedback():
                self._put_score(event, where)
            case Boundary():
                self._put_boundary(event, where)

    def tick(self) -> None:
        self.flush()
        if (self._running or self._open_blocks) and time.monotonic() - self._last_heartbeat >= BEAT_SECONDS - 1:
            self._last_heartbeat = time.monotonic()
            self._put(Heartbeat())

    def flush(self) -> None:
        for operation in list(self._unwritten):
            self._put_start(operation)
            self._unwritten.pop(operation, None)

    def _entry(self, operation: Operation, cause: Cause, previous_id: str | None = None) -> Entry:
        entry = Entry(
            _hex(operation.id),
            _type_of(operation),
            operation.name,
            self._session_of(operation, previous_id),
            operation.session_context,
            operation.start_ns,
            agent=operation.agent,
            trace_id=operation.trace_id,
            service=operation.service,
            user=operation.run.user_id,
            parent_id=None if operation.parent_id is None else _hex(operation.parent_id),
            cause_id=cause.id,
            is_caused_by_event=cause.is_event,
            operation=operation,
        )
        if (details := operation.details) is not None:
            if (operation.kind, "input") in self.wanted_content:
                entry.input = details.input
            if (operation.kind, "output") in self.wanted_content:
                entry.output = details.output
        return entry

    def _session_of(self, operation: Operation, previous_id: str | None = None) -> str:
        session_id = session_of(operation)
        if session_id != operation.run.session_id:
            return session_id
        # Entries that were written before a span named the conversation move to its session.
        default_id = default_session_of(operation)
        if previous_id == default_id or (operation.parent_id is None and operation.status):
            self._put(SessionMove(default_id, session_id))
            if (open_turn := self._open_blocks.get(default_id)) is not None:
                self._open_blocks[default_id] = dataclasses.replace(open_turn, session_id=session_id)
        return session_id

    def _session_outside_operations(self, session_context: SessionContext) -> str:
        """The session of an entry that has no operation. Its turn may have moved to a conversation with a run."""
        if session_context.session.id or session_context.turn is None:
            return session_context.session.id or ""
        open_turn = self._open_blocks.get(session_context.turn.id)
        if open_turn:
            return open_turn.session_id
        return session_context.turn.id

    def _error(self, failed: Entry, operation: Operation, context: CauseContext | None) -> Entry:
        """The error entry of a failed operation. If it only passes up another's error, that is its cause."""
        cause = Cause(failed.id, failed.type in ("tool_call", "llm_call"))
        echoed = context.echoed_by(operation) if context else None
        if echoed is not None:
            cause = Cause(echoed.error_id, True)
        return dataclasses.replace(
            failed,
            id=_hex(operation.id ^ _ERROR_ID),
            type="error",
            start_ns=operation.end_ns or operation.start_ns,
            parent_id=failed.id,
            cause_id=cause.id,
            is_caused_by_event=cause.is_event,
            operation=None,
            failure=operation,
            is_origin=echoed is None,
            sets_session_status=False,
            input=None,
            output=None,
        )

    def _put_event(self, entry_type: str, name: str, fields: Json, where: EventContext) -> None:
        operation = where.operation
        session_context = where.session_context
        at_ns = where.time_ns
        if operation:
            session_id = self._session_of(operation)
        else:
            session_id = self._session_outside_operations(session_context)
        entry = Entry(
            os.urandom(8).hex(), entry_type, name, session_id, session_context, at_ns, at_ns, "ok", input=fields
        )
        entry.trace_id = where.trace_id
        entry.service = self._service
        if entry_type in SCORE_TYPES and not entry.trace_id and session_context.turn is not None:
            entry.trace_id = self._latest_traces.get(session_context.turn.id, 0)
        if operation is not None:
            entry.service = operation.service
            entry.user = operation.run.user_id
            entry.agent = operation.agent
            entry.parent_id = _hex(operation.id)
            if entry_type == "decision":
                cause = self._causes.cause_within(operation.id, 0)  # time 0: never an earlier decision beside it
                self._causes.add_decision(operation.id, at_ns, entry.id)
            else:
                cause = self._causes.cause_within(operation.id, at_ns)
            entry.cause_id, entry.is_caused_by_event = cause
        self._put(entry)

    def _put_score(self, score: Score | Feedback, where: EventContext) -> None:
        fields: dict[str, Json] = {"value": score.value, "comment": score.comment}
        if score.range is not None and score.value is not None:
            fields["range"] = list(score.range)
        if isinstance(score, Score):
            entry_type, name = "score", score.scorer
            fields["label"] = score.label
        else:
            entry_type, name = "feedback", score.type
            fields["source"] = score.source
        self._put_event(entry_type, name, {key: value for key, value in fields.items() if value is not None}, where)

    def _put_boundary(self, boundary: Boundary, where: EventContext) -> None:
        session_context = boundary.session_context
        if not (session_id := self._session_outside_operations(session_context)):
            return
        entry = Entry(boundary.id, boundary.of, None, session_id, session_context, boundary.start_ns)
        entry.service = self._service
        if boundary.of == "turn" and session_context.turn is not None and ("turn", "input") in self.wanted_content:
            entry.input = session_context.turn.input
        if boundary.status is None:
            self._open_blocks[boundary.id] = entry
        elif boundary.id not in self._open_blocks:
            return  # it began in the parent of this forked process
        else:
            entry.trace_id = self._open_blocks[boundary.id].trace_id
            entry.end_ns = where.time_ns
            entry.status = boundary.status
            entry.sets_session_status = boundary.status != "ok"
        self._put(entry)
        if boundary.status is not None:
            self._latest_traces.pop(boundary.id, None)
            self._open_blocks.pop(boundary.id, None)

    def _put_with_delegation(self, entry: Entry, operation: Operation) -> None:
        if operation.kind == "agent" and operation.caller is not None:
            delegation_id = _hex(operation.id ^ _DELEGATION_ID)
            copy = dataclasses.replace(entry, operation=None, sets_session_status=False)
            self._put(dataclasses.replace(copy, id=delegation_id, type="delegation", agent=operation.caller))
            entry = dataclasses.replace(entry, cause_id=delegation_id, sets_session_status=False)
        self._put(entry)

    def _put_messages(self, entry: Entry, operation: Operation) -> None:
        if operation.details is None or (transcript := operation.details.transcript) is None:
            return
        size = _ENTRY_BYTES + transcript.size
        if self._share_after(size) <= _MAX_SHARE_FOR_MESSAGES:
            self._put(EntryMessages(entry.id, entry.start_ns, transcript), size)
        else:
            health.dropped("store_messages_queue_full")
            log.once.warn("store_messages", "the store's queue is nearly full: messages are dropped and counted")

    def _put(self, item: Item, size: int = _ENTRY_BYTES) -> None:
        if isinstance(item, Entry) and (item.input is not None or item.output is not None):
            size += size_of((item.input, item.output))
        for put in self._puts:
            put(item, size)
