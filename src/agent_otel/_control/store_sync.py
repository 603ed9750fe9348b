"""Keeps the store's registry in step with this process, and fetches its signals. Runs on a thread of its own."""

import threading
import time

from agent_otel._config.settings import Settings
from agent_otel._control.agents import Agent, ReceivedSignal
from agent_otel._control.gate import SignalGate
from agent_otel._control.notifications import listen
from agent_otel._control.observer import AgentsObserver
from agent_otel._control.registry import MAX_DIRECTIVE_LENGTH, enqueue
from agent_otel._db.database import Connection, Database, MovedError, StoreError, UnavailableError, marks
from agent_otel._model.operation import session_of
from agent_otel._model.values import as_text, cut
from agent_otel._redaction.redactor import Redactor
from agent_otel._runtime import active, forks, health, log
from agent_otel._runtime.guard import guarded
from agent_otel._runtime.lock import read_locked
from agent_otel._runtime.threads import halt_if_inherited, start_thread
from agent_otel._store.processes import beat, process_id
from agent_otel._store.rows import RowBuilder
from agent_otel._store.tables import AGENTS, BEAT_SECONDS, DAY_US, PROCESSES, SIGNALS, SIGNALS_CHANNEL

_INTERVAL_SECONDS = 0.25
_POSTGRES_POLL_SECONDS = 1  # in case a notification is missed
_CHANGING = (
    "state",
    "operation",
    "input_tokens",
    "output_tokens",
    "cost_usd",
    "unpriced_requests",
    "unmetered_requests",
    "model_calls",
    "tool_calls",
    "repeats",
)
_FIXED = ("id", "process_id", "parent_id", "start_us", "last_signal")
_COLUMNS = (*_FIXED, "agent", "session_id", "team", *_CHANGING)
_UPDATES = ", ".join(f"{column} = excluded.{column}" for column in _COLUMNS[len(_FIXED) :])
# A store that was put back from a copy may know fewer signals than the agent has received.
_UPSERT = f"""INSERT INTO {AGENTS} AS old ({", ".join(_COLUMNS)}) VALUES ({marks(_COLUMNS)})
    ON CONFLICT (id) DO UPDATE SET {_UPDATES},
    last_signal = CASE WHEN excluded.last_signal > old.last_signal THEN excluded.last_signal ELSE old.last_signal END"""
Row = tuple[object, ...]


class StoreSync:
    """Four times a second, writes the agents that have changed and hands new signals to the gate."""

    def __init__(self, database: Database, settings: Settings, observer: AgentsObserver, gate: SignalGate) -> None:
        self._database = database
        self._observer = observer
        self._gate = gate
        self._row_builder = RowBuilder(settings)
        self._redactor = Redactor(settings.redact_keys)
        self._is_closed = False
        self._reset_after_fork()
        forks.in_child_while_alive(self._reset_after_fork)
        active.gate = gate

    def _reset_after_fork(self) -> None:
        self._written: dict[str, Row] = {}
        self._next_heartbeat = self._fetch_at = 0.0
        self._is_failing = False
        self._generation = self._database.generation
        self._wake = threading.Event()
        self._stop = threading.Event()
        self._thread: threading.Thread | None = None
        if not self._is_closed:
            self._thread = start_thread("control", self._work)
        if self._thread is not None:
            listen(self._database, SIGNALS_CHANNEL, self._wake.set, self._stop)

    def close(self, deadline: float) -> None:
        self._is_closed = True
        active.gate = None
        self._stop.set()
        self._wake.set()
        if self._thread is not None:
            self._thread.join(max(deadline - time.monotonic(), 0))

    def _work(self) -> None:
        is_last = False
        while not is_last:
            is_woken = self._wake.wait(_INTERVAL_SECONDS)
            halt_if_inherited()
            self._wake.clear()
            is_last = self._stop.is_set()
            self._exchange(is_woken)

    @guarded
    def _exchange(self, is_woken: bool) -> None:
        try:
            self._write()
            if self._written and (is_woken or time.monotonic() >= self._fetch_at):
                self._fetch()
        except MovedError:
            pass  # the next round writes to the new file
        except StoreError as error:
            if not self._is_failing:
                log.warn(f"agents take no new signals for now: {error}")
            self._is_failing = True
        else:
            if self._is_failing:
                log.warn("agents take signals again")
            self._is_failing = False

    def _fetch(self) -> None:
        rows = self._database.rows(
            f"""SELECT agent_id, sequence, type, text FROM {AGENTS} JOIN {SIGNALS} ON agent_id = id
            WHERE process_id = ? AND taken_us IS NULL ORDER BY agent_id, sequence""",
            (process_id(),),
        )
        self._gate.receive([(agent_id, ReceivedSignal(*signal)) for agent_id, *signal in rows])
        self._fetch_at = time.monotonic() + _POSTGRES_POLL_SECONDS * self._database.is_postgres

    def _write(self) -> None:
        if (generation := self._database.generation) != self._generation:
            self._generation = generation
            self._next_heartbeat = 0.0  # a beat writes every agent
        # Read both under one lock: an agent's end must not be written before the signal that it took.
        state = read_locked(lambda: (list(map(_state_of, self._observer.agents.values())), list(self._gate.taken)))
        if state is None:
            return
        agents, taken = state
        rows = {str(row[0]): row for row in (self._row(*agent) for agent in agents)}
        is_beat = bool(rows) and time.monotonic() >= self._next_heartbeat
        changed = [row for key, row in rows.items() if is_beat or self._written.get(key) != row]
        ended = [(key,) for key in self._written.keys() - rows.keys()]
        if changed or ended or taken:
            self._written |= dict.fromkeys(rows.keys() - self._written.keys(), ())  # the commit's answer may be lost
            with self._database.writing() as connection:
                beat(connection, self._database)
                connection.run_many(_UPSERT, sorted(changed, key=lambda row: str(row[0])))
                # The text goes, since it may hold a secret. The event keeps it, redacted.
                done = f"UPDATE {SIGNALS} SET taken_us = {self._database.now_us}, text = NULL"
                connection.run_many(f"{done} WHERE agent_id = ? AND sequence = ?", taken)
                connection.run_many(f"DELETE FROM {AGENTS} WHERE id = ?", ended)
                connection.run_many(f"UPDATE {SIGNALS} SET text = NULL WHERE agent_id = ?", ended)
                if is_beat:
                    self._delete_expired(connection)
            self._written = rows
            if is_beat:
                self._next_heartbeat = time.monotonic() + BEAT_SECONDS
            for _ in taken:
                self._gate.taken.popleft()
        self._relay_turns()

    def _row(self, agent: Agent, changing: Row, current: str | None) -> Row:
        operation = agent.operation
        builder = self._row_builder
        fixed = (agent.id, process_id(), agent.parent and agent.parent.id, operation.start_ns // 1000)
        names = (
            builder.name(operation.name),
            builder.stored_id(session_of(operation)),
            builder.name(operation.tenant),
        )
        return (*fixed, agent.last_sequence, *names, changing[0], builder.name(current), *changing[1:])

    def _delete_expired(self, connection: Connection) -> None:
        day_ago = f"{self._database.now_us} - {DAY_US}"
        connection.run(
            f"DELETE FROM {AGENTS} WHERE process_id NOT IN (SELECT id FROM {PROCESSES} WHERE beat_us > {day_ago})"
        )
        connection.run(f"DELETE FROM {SIGNALS} WHERE sent_us < {day_ago} AND agent_id NOT IN (SELECT id FROM {AGENTS})")

    def _relay_turns(self) -> None:
        while self._observer.finished_turns:
            agent, peers, turn_input = self._observer.finished_turns.popleft()
            text = f"{self._row_builder.name(agent.operation.name)} ({agent.id}) finished a turn"
            if turn_input is not None:
                text += f": {as_text(self._redactor.value(turn_input))}"
            for peer in peers:
                try:
                    with self._database.writing() as connection:
                        enqueue(connection, self._database, peer, "direct", cut(text, MAX_DIRECTIVE_LENGTH))
                except StoreError as error:  # not tried again: a directive is delivered once at most
                    health.dropped("relayed_turns")
                    if isinstance(error, UnavailableError):
                        health.dropped("relayed_turns", len(peers) - peers.index(peer) - 1)
                        raise


def _state_of(agent: Agent) -> tuple[Agent, Row, str | None]:
    current = next(reversed(agent.running), None)
    totals = agent.totals[:-2]  # all but `latest_tool` and `last_change`
    state = "paused" if any(it.is_paused for it in agent.lineage()) else "running"
    description = None
    if current:
        description = f"{current.kind} {current.name or ''}".strip()
    return agent, (state, *totals), description
