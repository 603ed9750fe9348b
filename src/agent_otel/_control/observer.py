"""Follows this process's agents: each `agent` operation, and each workflow that is the root of a run."""

import time
from collections import OrderedDict, deque

from agent_otel._config.settings import Settings
from agent_otel._control.agents import Agent
from agent_otel._model.events import AgentEvent, Boundary, EventContext
from agent_otel._model.operation import Kind, Operation
from agent_otel._model.protocols import Observer, content_named_by
from agent_otel._model.session import Turn
from agent_otel._model.values import Json
from agent_otel._runtime import forks, health

_MAX_RELAYED = 1000
_MAX_KILLED = 10_000


class AgentsObserver(Observer):
    """Keeps an `Agent` for each running agent, and knows which one each open operation belongs to."""

    def __init__(self, settings: Settings) -> None:
        self._relays_input = ("turn", "input") in content_named_by(settings.capture)
        self.wanted_content = frozenset({("tool", "input")})  # to count repeats. Only a hash is kept, in memory
        if self._relays_input:
            self.wanted_content |= {("turn", "input")}
        self._reset_after_fork()
        forks.in_child_while_alive(self._reset_after_fork)

    def _reset_after_fork(self) -> None:
        self.agents: dict[str, Agent] = {}
        self.finished_turns: deque[tuple[Agent, tuple[str, ...], Json]] = deque()  # with the peers that get each
        self._nearest: dict[int, Agent] = {}  # by open operation
        self.killed: OrderedDict[int, Agent] = OrderedDict()  # by ended operation, for the tasks that outlive it
        self._by_name: dict[tuple[int, str | None], Agent] = {}  # by run id and agent name
        self._unpriced: dict[Operation, Agent] = {}
        self._other_roots: set[int] = set()  # the open roots of runs that are neither agent nor workflow
        self._since_ns = time.time_ns()  # an earlier run is the parent process's, which alone sees its end

    def agent_of(self, operation: Operation | None) -> Agent | None:
        if operation is None:
            return None
        for key in (operation.id, operation.parent_id or 0):
            if (agent := self._nearest.get(key) or self.killed.get(key)) is not None:
                return agent
        # Its parent has ended, or is a framework's span that has not been recognised yet.
        run_id = operation.run.id
        return self._by_name.get((run_id, operation.caller)) or self._nearest.get(run_id) or self.killed.get(run_id)

    def started(self, operation: Operation) -> None:
        agent = self.agent_of(operation)
        if agent is not None and agent.operation.id == operation.id:  # it had a stand-in, or this hook runs again
            agent.operation = operation
            self._nearest[operation.id] = agent
            return
        if agent is None and operation.id != operation.run.id:
            agent = self._guessed_root_of(operation)
        for enclosing in _lineage(agent):
            enclosing.running[operation] = None
        if operation.kind == "agent" or (operation.kind == "workflow" and agent is None):
            agent = Agent(operation, agent, is_ours=operation.details is not None and operation.details.is_ours)
            self.agents[agent.id] = self._by_name[operation.run.id, operation.agent] = agent
        if agent is not None:
            self._nearest[operation.id] = agent
        elif operation.id == operation.run.id:
            self._other_roots.add(operation.id)

    def _guessed_root_of(self, beneath: Operation) -> Agent | None:
        """Register a run whose root span stays blank until it ends, as LangChain's does.

        Observers are told of that root only then, too late to kill a loop. So a stand-in takes its place until then,
        made from the labels that it has given to what is beneath it.
        """
        run = beneath.run
        if run.end_ns is not None or run.start_ns < self._since_ns or run.id in self._other_roots:
            return None
        kind: Kind
        if beneath.kind != "workflow" and beneath.workflow is not None:
            kind = "workflow"
            name = beneath.workflow
        elif beneath.caller is not None:
            kind = "agent"
            name = beneath.caller
        else:
            return None
        root = Operation(kind, name, beneath.trace_id, run.id, run.id, run, run.start_ns, beneath.exported)
        setattr(root, kind, name)
        for field in ("env", "tenant", "session_context", "session_id", "audit"):
            setattr(root, field, getattr(beneath, field))
        agent = Agent(root, None, is_ours=False)
        self.agents[agent.id] = self._nearest[run.id] = agent
        return agent

    def ended(self, operation: Operation) -> None:
        self._other_roots.discard(operation.id)
        if (agent := self._nearest.get(operation.id)) is None:
            return
        for enclosing in agent.lineage():
            enclosing.running.pop(operation, None)
            enclosing.totals = enclosing.totals.with_end_of(operation)
            if enclosing.is_killed:
                self.killed[operation.id] = agent
        if len(self.killed) > _MAX_KILLED:
            self.killed.popitem(last=False)
        if agent.operation is operation:
            self.agents.pop(agent.id, None)
            if self._by_name.get(name := (operation.run.id, operation.agent)) is agent:
                del self._by_name[name]
            agent.is_paused = False  # nobody could resume what outlives it
            agent.pauses_and_resumes.clear()
        # Everything above can run again after an interruption. The relay must not, so the operation is forgotten first.
        self._nearest.pop(operation.id, None)
        if agent.operation is operation and operation.session_context.turn is not None:
            self._relay([agent], operation.session_context.turn)  # the agent ends within a turn, so its part is over

    def usage_known(self, operation: Operation) -> None:
        if (agent := self.agent_of(operation)) is not None:
            self._unpriced[operation] = agent
        is_late = operation.id not in self._nearest
        was_unmetered = is_late and operation.kind == "model" and operation.status == "ok"
        for enclosing in _lineage(agent):
            enclosing.totals = enclosing.totals.with_usage_of(operation, was_unmetered=was_unmetered)

    def cost_known(self, operation: Operation) -> None:
        for enclosing in _lineage(self._unpriced.get(operation)):
            enclosing.totals = enclosing.totals.with_cost_of(operation)
        self._unpriced.pop(operation, None)

    def event_occurred(self, event: AgentEvent, where: EventContext) -> None:
        if (
            isinstance(event, Boundary)
            and event.of == "turn"
            and event.status is not None
            and event.session_context.turn
        ):
            self._relay(_lineage(self.agent_of(where.operation)), event.session_context.turn)

    def _relay(self, agents: list[Agent], turn: Turn) -> None:
        """Queue a finished turn, once for each peer that is connected to any of these agents."""
        peers = {peer for agent in agents for peer in agent.peers} - {agent.id for agent in agents}
        if peers and len(self.finished_turns) >= _MAX_RELAYED:
            health.dropped("relayed_turns")
        elif peers:
            author = next(agent for agent in agents if agent.peers)
            self.finished_turns.append((author, tuple(peers), turn.input if self._relays_input else None))


def _lineage(agent: Agent | None) -> list[Agent]:
    if agent is None:
        return []
    return agent.lineage()
