"""Hands signals to the agents that they are for, and records each as it is taken."""

from collections import deque
from threading import get_ident

from agent_otel._control.agents import Agent, ReceivedSignal
from agent_otel._control.limits import is_unwinding
from agent_otel._control.observer import AgentsObserver
from agent_otel._model.events import Signal
from agent_otel._model.limits import KILL_MESSAGE, Killed
from agent_otel._model.operation import Operation
from agent_otel._model.protocols import Runtime
from agent_otel._runtime import forks
from agent_otel._runtime.guard import guarded
from agent_otel._runtime.lock import read_locked, run_locked


class SignalGate:
    """Holds the signals that `StoreSync` fetches until their agents reach a checkpoint."""

    def __init__(self, observer: AgentsObserver, configured: Runtime) -> None:
        self._observer = observer
        self._runtime = configured
        self._reset_after_fork()
        forks.in_child_while_alive(self._reset_after_fork)

    def _reset_after_fork(self) -> None:
        self.has_signals = False
        self.taken: deque[tuple[str, int]] = deque()  # signals that the store does not yet show as taken

    def receive(self, signals: list[tuple[str, ReceivedSignal]]) -> None:
        run_locked(self._receive, signals)

    def _receive(self, signals: list[tuple[str, ReceivedSignal]]) -> None:
        agents = self._observer.agents
        for agent_id, signal in signals:
            if (agent := agents.get(agent_id)) is None or signal.sequence <= agent.last_sequence:
                continue
            agent.last_sequence = signal.sequence
            if signal.type == "connect":  # taken at once, since it needs no checkpoint
                agent.peers |= set((signal.text or "").split()) - {agent_id}
                self._take(agent, signal)
            elif signal.type == "kill":
                agent.kills.append(signal)
            elif signal.type == "direct":
                agent.directives.append(signal)
            else:
                agent.pauses_and_resumes.append(signal)
        self.has_signals = bool(self._observer.killed) or any(agent.has_signals for agent in agents.values())

    def must_wait(self, can_wait: bool, thread_is_shared: bool = False) -> bool:
        """Apply the signals of the caller's agents, and say whether one is paused. Raises `Killed` after a kill."""
        agents = self._enclosing_agents() or []
        if not any(agent.has_signals for agent in agents):
            return False
        if thread_is_shared and not any(agent.thread == get_ident() for agent in agents):
            can_wait = False
        run_locked(self._apply_signals, agents, can_wait)
        if _raise_if_killed(agents):
            return False
        return can_wait and any(agent.is_paused for agent in agents)

    def stop_if_killed(self, operation: Operation) -> None:
        agent = self._observer.agent_of(operation)
        agents = agent.lineage() if agent is not None else []
        if any(agent.kills or agent.is_killed for agent in agents):
            run_locked(self._apply_signals, agents, False)
            _raise_if_killed(agents)

    def take_directives(self) -> list[str]:
        return read_locked(self._take_directives, self._enclosing_agents() or []) or []

    @guarded
    def _enclosing_agents(self) -> list[Agent]:
        agent = self._observer.agent_of(self._runtime.current_operation())
        if agent is None:
            return []
        return agent.lineage()

    def _apply_signals(self, agents: list[Agent], can_wait: bool) -> None:
        for agent in agents:
            # A pause that cannot be obeyed here stays, unless a resume has overtaken it.
            while agent.pauses_and_resumes and (
                can_wait or any(signal.type == "resume" for signal in agent.pauses_and_resumes)
            ):
                signal = agent.pauses_and_resumes.popleft()
                agent.is_paused = signal.type == "pause"
                self._take(agent, signal)
            while agent.kills:
                agent.is_killed = True
                agent.is_paused = False
                self._take(agent, agent.kills.pop(0))

    def _take_directives(self, agents: list[Agent]) -> list[str]:
        """Take the directives of the enclosing agents, up to the nearest that our own API made.

        Agents further out read their own. A workflow's go to whichever agent asks first.
        """
        texts = []
        is_own = True
        for agent in agents:
            if is_own or agent.operation.kind == "workflow":
                directives = agent.directives
                agent.directives = []
                for directive in directives:
                    texts.append(directive.text or "")
                    self._take(agent, directive)
            is_own = is_own and not agent.is_ours
        return texts

    def _take(self, agent: Agent, signal: ReceivedSignal) -> None:
        self.taken.append((agent.id, signal.sequence))
        self._runtime.note_on(agent.operation, Signal(signal.type, signal.text))


def _raise_if_killed(agents: list[Agent]) -> bool:
    """True in place of raising, while the kill is being handled."""
    killed = next((agent for agent in agents if agent.is_killed), None)
    if killed is not None and not is_unwinding():
        raise Killed(f"agent {killed.id} {KILL_MESSAGE}")
    return killed is not None
