"""Hands signals to the agents that they are for, and records each as it is taken."""

import sys
from collections import deque
from threading import get_ident

from agent_otel._control.agents import Agent, Received
from agent_otel._control.observer import AgentsObserver
from agent_otel._model.events import Signal
from agent_otel._model.protocols import KILL_MESSAGE, Killed, Runtime
from agent_otel._runtime import forks
from agent_otel._runtime.guard import guarded
from agent_otel._runtime.lock import read_locked, run_locked


class SignalGate:
    def __init__(self, observer: AgentsObserver, configured: Runtime) -> None:
        self._observer, self._runtime = observer, configured
        self._reset_after_fork()
        forks.in_child_while_alive(self._reset_after_fork)

    def _reset_after_fork(self) -> None:
        self.has_signals = False
        self.taken: deque[tuple[str, int]] = deque()  # of which the store does not know yet

    def receive(self, signals: list[tuple[str, Received]]) -> None:
        run_locked(self._receive, signals)

    def _receive(self, signals: list[tuple[str, Received]]) -> None:
        agents = self._observer.agents
        for agent_id, signal in signals:
            if (agent := agents.get(agent_id)) is None or signal.sequence <= agent.received:
                continue
            agent.received = signal.sequence
            if signal.type == "connect":  # which asks nothing of the agent's own code
                agent.peers |= set((signal.text or "").split()) - {agent_id}
                self._take(agent, signal)
            else:
                {"kill": agent.kills, "direct": agent.directives}.get(signal.type, agent.orders).append(signal)
        self.has_signals = bool(self._observer.killed) or any(agent.has_signals for agent in agents.values())

    def must_wait(self, can_wait: bool, thread_is_shared: bool = False) -> bool:
        agents = self._around_caller() or []
        if not any(agent.has_signals for agent in agents):
            return False
        if thread_is_shared and not any(agent.thread == get_ident() for agent in agents):
            can_wait = False
        run_locked(self._take_orders, agents, can_wait)
        if killed := next((agent for agent in agents if agent.is_killed), None):
            if _is_unwinding():
                return False
            raise Killed(f"agent {killed.id} {KILL_MESSAGE}")
        return can_wait and any(agent.is_paused for agent in agents)

    def take_directives(self) -> list[str]:
        return read_locked(self._take_directives, self._around_caller() or []) or []

    @guarded
    def _around_caller(self) -> list[Agent]:
        agent = self._observer.agent_of(self._runtime.current_operation())
        return agent.lineage() if agent is not None else []

    def _take_orders(self, agents: list[Agent], can_wait: bool) -> None:
        for agent in agents:
            # A pause that cannot be obeyed here stays, unless a resume has overtaken it.
            while agent.orders and (can_wait or any(order.type == "resume" for order in agent.orders)):
                order = agent.orders.popleft()
                agent.is_paused = order.type == "pause"
                self._take(agent, order)
            while agent.kills:
                agent.is_killed, agent.is_paused = True, False
                self._take(agent, agent.kills.pop(0))

    def _take_directives(self, agents: list[Agent]) -> list[str]:
        """Those of an agent around one of ours are its own to read. A workflow's go to whichever asks first."""
        texts, is_near = [], True
        for agent in agents:
            if is_near or agent.operation.kind == "workflow":
                directives, agent.directives = agent.directives, []
                for directive in directives:
                    texts.append(directive.text or "")
                    self._take(agent, directive)
            is_near = is_near and not agent.is_ours
        return texts

    def _take(self, agent: Agent, signal: Received) -> None:
        self.taken.append((agent.id, signal.sequence))
        self._runtime.note_on(agent.operation, Signal(signal.type, signal.text))


def _is_unwinding() -> bool:
    """Clean-up in a `finally` may call tools."""
    errors, seen = [sys.exception()], set()
    while errors:
        if isinstance(error := errors.pop(), Killed):
            return True
        if error is not None and id(error) not in seen:
            seen.add(id(error))
            errors += [error.__context__, *(error.exceptions if isinstance(error, BaseExceptionGroup) else ())]
    return False
