"""A running agent, as its own process knows it."""

from collections import deque
from dataclasses import dataclass, field
from threading import get_ident
from typing import Literal, NamedTuple

from agent_otel._model.operation import Operation, tool_call_key
from agent_otel._model.usage import Usage

SignalType = Literal["pause", "resume", "kill", "direct", "connect"]
ToolCall = tuple[str | None, int]  # its name, and a hash of its arguments


class ReceivedSignal(NamedTuple):
    """A signal that this process has fetched from the store. `sequence` orders those of one agent."""

    sequence: int
    type: SignalType
    text: str | None


class Totals(NamedTuple):
    """What an agent has used. It is replaced whole, with its `last_change`, so that a hook run twice counts once."""

    input_tokens: int = 0
    output_tokens: int = 0
    cost: float = 0
    unpriced_requests: int = 0
    unmetered_requests: int = 0
    model_calls: int = 0
    tool_calls: int = 0
    repeats: int | None = None  # how many times running `latest_tool` has been called
    latest_tool: ToolCall | None = None  # None too where its arguments are unknown
    last_change: tuple[str, int] | None = None  # what was counted, and of which operation

    def with_usage_of(self, operation: Operation, *, was_unmetered: bool) -> "Totals":
        change = ("usage", operation.id)
        if change == self.last_change:
            return self
        usage = operation.usage or Usage()
        return self._replace(
            input_tokens=self.input_tokens + usage.input,
            output_tokens=self.output_tokens + usage.output,
            unpriced_requests=self.unpriced_requests + 1,
            unmetered_requests=max(self.unmetered_requests - was_unmetered, 0),
            last_change=change,
        )

    def with_cost_of(self, operation: Operation) -> "Totals":
        change = ("cost", operation.id)
        if change == self.last_change or operation.cost is None:
            return self
        cost = self.cost + operation.cost
        return self._replace(cost=cost, unpriced_requests=self.unpriced_requests - 1, last_change=change)

    def with_end_of(self, operation: Operation) -> "Totals":
        change = ("end", operation.id)
        if change == self.last_change or operation.kind not in ("model", "tool"):
            return self
        if operation.kind == "model":
            unmetered = self.unmetered_requests + operation.is_unmetered
            return self._replace(model_calls=self.model_calls + 1, unmetered_requests=unmetered, last_change=change)
        call = tool_call_key(operation.name, operation.details.input if operation.details else None)
        if call is None:
            repeats = None
        elif call == self.latest_tool:
            repeats = (self.repeats or 0) + 1
        else:
            repeats = 1
        return self._replace(tool_calls=self.tool_calls + 1, repeats=repeats, latest_tool=call, last_change=change)


@dataclass(eq=False)
class Agent:
    """A running agent or root workflow, with its totals and the signals that it has not taken yet.

    It is changed only under the process lock.
    """

    operation: Operation
    parent: "Agent | None"
    is_ours: bool  # made by our own API, so its author can give it a checkpoint
    thread: int = field(default_factory=get_ident)  # on which it began
    running: dict[Operation, None] = field(default_factory=dict)  # the open operations within it, the latest last
    totals: Totals = Totals()

    last_sequence: int = 0  # the sequence of its latest signal
    pauses_and_resumes: deque[ReceivedSignal] = field(default_factory=deque)
    directives: list[ReceivedSignal] = field(default_factory=list)
    kills: list[ReceivedSignal] = field(default_factory=list)
    is_paused: bool = False
    is_killed: bool = False
    peers: set[str] = field(default_factory=set)

    @property
    def id(self) -> str:
        return f"{self.operation.id:016x}"

    @property
    def has_signals(self) -> bool:
        return bool(self.pauses_and_resumes or self.directives or self.kills or self.is_paused or self.is_killed)

    def lineage(self) -> "list[Agent]":
        """This agent, then those that it runs within, from the nearest outwards."""
        found = [self]
        while (parent := found[-1].parent) is not None:
            found.append(parent)
        return found
