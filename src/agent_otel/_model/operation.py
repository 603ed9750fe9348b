"""What the operations under one root share."""

import os
from collections import deque
from dataclasses import dataclass
from typing import Literal, NamedTuple, get_args

from agent_otel._model.session import NO_SESSION, SessionContext
from agent_otel._model.status import Status
from agent_otel._model.usage import Usage
from agent_otel._model.values import Json

MAX_STEPS = 1000

# Id, name, kind, status, start, end, latency, reads, writes. No `Operation`, which would make a cycle with its run.
FinishedStep = tuple[int, str | None, str, Status, int, int, float | None, tuple[str, ...], tuple[str, ...]]


@dataclass(slots=True, eq=False)
class Run:
    id: int  # the root's
    start_ns: int
    end_ns: int | None = None
    session_id: str | None = None  # the first conversation that one of its spans named

    latest_steps: deque[FinishedStep] | None = None
    step_count: int = 0
    model_calls: int = 0
    tool_calls: int = 0
    input_tokens: int = 0
    output_tokens: int = 0
    cost: float = 0
    priced_calls: int = 0
    calls_with_usage: int = 0


Kind = Literal["workflow", "step", "agent", "tool", "model", "processor"]
KINDS: tuple[Kind, ...] = get_args(Kind)
AuditMode = Literal["off", "standard", "full"]


class Audit(NamedTuple):
    """The audit record that an operation goes into."""

    id: str
    root_id: int  # the operation whose end completes it
    mode: AuditMode

    @classmethod
    def new(cls, root_id: int, mode: AuditMode) -> "Audit":
        return cls(os.urandom(16).hex(), root_id, mode)


@dataclass(slots=True)
class Details:
    """What our API knows of an operation beyond its span."""

    input: Json = None
    output: Json = None
    reads: tuple[str, ...] = ()
    writes: tuple[str, ...] = ()
    audit: AuditMode | None = None
    wants_input: bool = False
    wants_output: bool = False


@dataclass(slots=True, eq=False)
class Operation:
    kind: Kind
    name: str | None
    trace_id: int
    span_id: int
    id: int  # its span's, but for a call that a library wrote onto another operation's span
    run: Run
    start_ns: int
    exported: bool = False  # whether its trace is known to leave the process

    # Where it runs. These and the name never change once observers have seen the start.
    parent_id: int | None = None
    workflow: str | None = None  # the nearest of each kind, itself included
    agent: str | None = None
    tool: str | None = None
    caller: str | None = None  # the nearest agent, itself left out
    env: str | None = None
    tenant: str | None = None
    session_context: SessionContext = NO_SESSION
    session_id: str | None = None
    audit: Audit | None = None  # this and the next two only where an observer `links_to_traces`
    ancestors: tuple[str, ...] = ()  # the names of the nearest ones, outermost first
    step_above: str | None = None

    # How it ended.
    end_ns: int | None = None
    status: Status | None = None
    error_type: str | None = None
    error_message: str | None = None
    refusal: str | None = None

    # What it used. An operation that is no model call has usage only when no model call was traced beneath it.
    model: str | None = None
    response_model: str | None = None
    provider: str | None = None
    usage: Usage | None = None
    reported_cost: float | None = None  # as the span gave it
    cost: float | None = None  # in dollars, from `Observer.cost_known` on; None where there is no price

    details: Details | None = None  # released after `Observer.ended`

    @property
    def duration_ms(self) -> float | None:
        if self.end_ns is None or self.status == "abandoned":
            return None
        return (self.end_ns - self.start_ns) / 1e6 if self.end_ns > self.start_ns else 0.0
