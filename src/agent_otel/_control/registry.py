"""Lists running agents and sends them signals, through the store. `StoreSync` is the agents' side."""

import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from agent_otel._control.agents import SignalType
from agent_otel._control.notifications import listen
from agent_otel._db.database import Connection, Database, StoreError
from agent_otel._model.values import encodable
from agent_otel._store.reader import TelemetryStore
from agent_otel._store.tables import AGENTS, EVENTS_CHANNEL, PROCESSES, SIGNALS, SIGNALS_CHANNEL, STALE_US

MAX_DIRECTIVE_LENGTH = 16_384
_MAX_WAITING = 100  # of each type, so that no flood of directives keeps a kill out
_POLL_SECONDS = 0.05
Outcome = Literal["taken", "waiting", "ended"]
OUTCOMES: dict[Outcome, str] = {
    "taken": "was taken",
    "waiting": "still waits: the agent takes it at its next checkpoint",
    "ended": "was not taken: the agent has ended",
}


@dataclass(frozen=True)
class RunningAgent:
    """An agent as the registry shows it: where it runs, what it is doing and what it has used."""

    id: str
    agent: str | None
    state: str  # `running`, `paused` or `stale`
    host: str | None
    pid: int
    age_seconds: float
    operation: str | None
    input_tokens: int
    output_tokens: int
    cost_usd: float
    unpriced_requests: int
    unmetered_requests: int
    session_id: str
    parent_id: str | None
    team: str | None
    model_calls: int | None  # those that have ended. None for an agent that the first release registered
    tool_calls: int | None
    repeats: int | None  # how many times running its latest tool call was made. None if its arguments are unknown


class Sent(NamedTuple):
    """Identifies a signal that was sent, so that its outcome can be looked up."""

    agent_id: str
    sequence: int


def enqueue(connection: Connection, database: Database, agent_id: str, type: str, text: str | None) -> Sent | None:
    """Store a signal for an agent. None if the agent has ended. Raises `StoreError` if too many signals wait."""
    # This locks the agent's row, so its signals are committed in the order of their numbers.
    if not connection.run(f"UPDATE {AGENTS} SET last_signal = last_signal + 1 WHERE id = ?", (agent_id,)):
        return None
    waiting = f"SELECT COUNT(*) FROM {SIGNALS} WHERE agent_id = ? AND type = ? AND taken_us IS NULL"
    if connection.rows(waiting, (agent_id, type))[0][0] >= _MAX_WAITING:
        raise StoreError(f"{_MAX_WAITING} such signals wait for {agent_id} already: does it reach a checkpoint?")
    sequence = connection.rows(f"SELECT last_signal FROM {AGENTS} WHERE id = ?", (agent_id,))[0][0]
    connection.run(
        f"INSERT INTO {SIGNALS} VALUES (?, ?, ?, ?, {database.now_us}, NULL)", (agent_id, sequence, type, text)
    )
    if database.is_postgres:
        connection.rows("SELECT pg_notify(?, ?)", (SIGNALS_CHANNEL, agent_id))
    return Sent(agent_id, sequence)


def registry_of(store: TelemetryStore) -> "Registry":
    return Registry(store._database)


class Registry:
    """The running agents of every process that shares a store."""

    def __init__(self, database: Database) -> None:
        self._database = database

    def on_events(self, wake: Callable[[], object], stop: threading.Event) -> None:
        listen(self._database, EVENTS_CHANNEL, wake, stop)

    def agents(self) -> list[RunningAgent]:
        """All registered agents, the oldest first. A stale one's age stops at its last heartbeat."""
        now = self._database.now_us
        is_live = f"COALESCE(beat_us, 0) > {now} - {STALE_US}"
        with self._database.reading() as connection:
            rows = connection.rows(
                f"""SELECT a.id, agent, CASE WHEN {is_live} THEN state ELSE 'stale' END, host, pid,
                    (CASE WHEN {is_live} THEN {now} ELSE COALESCE(beat_us, start_us) END - start_us) / 1000,
                    operation, input_tokens, output_tokens, cost_usd, unpriced_requests,
                    unmetered_requests, session_id, parent_id, a.team, model_calls, tool_calls, repeats
                FROM {AGENTS} a LEFT JOIN {PROCESSES} p ON p.id = process_id ORDER BY start_us, a.id"""
            )
        return [RunningAgent(*row[:5], max(row[5], 0) / 1000, *row[6:]) for row in rows]  # type: ignore[call-arg]

    def find(self, given: str) -> RunningAgent:
        """The agent with this id, this start of an id, or a name that only one live agent has."""
        agents = self.agents()
        found = [it for it in agents if it.agent == given and it.state != "stale"]
        found = found or [it for it in agents if given and (it.id.startswith(given) or it.agent == given)]
        if not found:
            raise StoreError(f"no running agent is {given!r}; `agent-otel ps` lists those with OTEL_AGENT_CONTROL=true")
        if len(found) > 1:
            raise StoreError(f"{given!r} fits {len(found)} agents, such as {found[0].id} and {found[1].id}")
        if found[0].state == "stale":
            raise StoreError(f"{found[0].id} is stale: its process has stopped beating, and takes no signals")
        return found[0]

    def send(self, agents: Sequence[str], type: SignalType, text: str | None = None) -> list[Sent]:
        if type == "direct" and not 0 < len(text or "") <= MAX_DIRECTIVE_LENGTH:
            raise StoreError(f"a directive has 1 to {MAX_DIRECTIVE_LENGTH:,} characters")
        ids = sorted({self.find(given).id for given in agents})
        if type == "connect":
            if len(ids) < 2:
                raise StoreError("connect takes two or more different agents")
            text = " ".join(ids)
        with self._database.writing() as connection:
            sent = [enqueue(connection, self._database, it, type, text and encodable(text)) for it in ids]
            if None in sent:
                raise StoreError(f"{ids[sent.index(None)]} has just ended")
        return list(filter(None, sent))

    def outcome(self, sent: Sent, deadline: float = 0) -> Outcome:
        """Waits until the deadline for the signal to be taken."""
        while True:
            with self._database.reading() as connection:
                taken = f"SELECT 1 FROM {SIGNALS} WHERE agent_id = ? AND sequence = ? AND taken_us IS NOT NULL"
                if connection.rows(taken, sent):
                    return "taken"
                if not connection.rows(f"SELECT 1 FROM {AGENTS} WHERE id = ?", (sent.agent_id,)):
                    return "ended"
            if time.monotonic() >= deadline:
                return "waiting"
            time.sleep(_POLL_SECONDS)
