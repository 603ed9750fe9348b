"""The `Operation`, into which each agent-related span is read, and the run that it belongs to."""

import json
import operator
import os
import re
from collections import OrderedDict
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, cast, get_args

from agent_otel._model.limits import Limits
from agent_otel._model.messages import UnreadTranscript
from agent_otel._model.session import NO_SESSION, SessionContext
from agent_otel._model.status import Status
from agent_otel._model.usage import Usage
from agent_otel._model.values import CUT, Json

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


class Service(NamedTuple):
    """The `service.name` and `service.version` of a resource."""

    name: str | None = None
    release: str | None = None


@dataclass(slots=True)
class Details:
    """What our API knows of an operation beyond its span."""

    input: Json = None
    output: Json = None
    transcript: UnreadTranscript | None = None  # of a model call, an agent or a workflow, where messages are kept
    reads: tuple[str, ...] = ()
    writes: tuple[str, ...] = ()
    audit: AuditMode | None = None
    limits: Limits = ()
    wants_input: bool = False  # whether any observer does; otherwise it is not copied
    wants_output: bool = False
    is_ours: bool = True  # False where it only carries another library's messages


# Name, kind, status, start, end, reads and writes. No `Operation`, which would make a cycle with its run.
FinishedStep = tuple[str | None, Kind, Status, int, int, tuple[str, ...], tuple[str, ...]]
# An operation's share of its run's steps, model calls, tool calls, input and output tokens, unpriced calls,
# unmetered calls and cost. Both are plain tuples, since one of each is made for every span.
Totals = tuple[int, int, int, int, int, int, int, float]
NOTHING: Totals = (0, 0, 0, 0, 0, 0, 0, 0)
MAX_STEPS = 1000
_NO_DETAILS = Details()
_NO_USAGE = Usage()


def duration_ms(start_ns: int, end_ns: int | None, status: Status | None) -> float | None:
    """None for an operation that is running, or was abandoned at a time that we do not know."""
    if end_ns is None or status == "abandoned":
        return None
    if end_ns <= start_ns:
        return 0.0
    return (end_ns - start_ns) / 1e6


@dataclass(slots=True, eq=False, kw_only=True)
class Tally:
    """What some operations have used. Unlike a counter it can be corrected, so it never waits for a twin."""

    step_count: int = 0
    model_calls: int = 0
    tool_calls: int = 0
    input_tokens: int = 0
    output_tokens: int = 0
    unpriced_calls: int = 0
    unmetered_calls: int = 0
    cost: float = 0

    def replace(self, old: Totals, new: Totals) -> None:
        """Correct one operation's share. Its last lines call nothing, so no signal handler can leave it half done."""
        if old is not NOTHING:
            new = cast(Totals, tuple(map(operator.sub, new, old)))
        steps, model_calls, tool_calls, input_tokens, output_tokens, unpriced_calls, unmetered_calls, cost = new
        self.step_count += steps
        self.model_calls += model_calls
        self.tool_calls += tool_calls
        if input_tokens or output_tokens or unpriced_calls or unmetered_calls or cost:
            self.input_tokens += input_tokens
            self.output_tokens += output_tokens
            self.unpriced_calls += unpriced_calls
            self.unmetered_calls += unmetered_calls
            self.cost += cost


@dataclass(slots=True, eq=False, kw_only=True)
class Budget(Tally):
    """Limits, and what the operations beneath them have used so far."""

    limits: Limits
    setting: str  # where the limits were given, for a message
    is_per_run: bool = False  # each run gets one of its own
    only_keeps_trace: bool = False  # passing a limit stops nothing
    start_ns: int = 0  # of its first work
    root_id: int = 0  # for one that is per run: the span that began the run. 0 where it only adds up bare calls
    has_ended: bool = False  # whether that span has
    has_unstoppable_calls: bool = False  # their library makes each span only after the call

    repeats: int = 0  # how many times running `latest_tool` has been called
    latest_tool: tuple[str | None, int] | None = None  # its name, and a hash of its arguments
    open_calls: dict[tuple[str, str], set[Any]] = field(default_factory=dict)  # their spans, by kind and library
    reached_after: dict[str, int] = field(default_factory=dict)  # by limit: the model calls by the time we saw that
    exceeded: set[str] = field(default_factory=set)  # the limits that observers have been told of
    stopped_by: Any = None  # the first `Excess`, where limits stop

    def note_tool_call(self, operation: "Operation") -> None:
        """One whose arguments are unknown repeats nothing."""
        call = tool_call_key(operation.name, operation.details.input if operation.details else None)
        if call is None:
            self.repeats = 0
        elif call == self.latest_tool:
            self.repeats += 1
        else:
            self.repeats = 1
        self.latest_tool = call


# What stands for a value that was not copied: an object, bytes, a cut, or content that its instrumentor hides.
_PLACEHOLDER = re.compile(rf'"(<[\w ]+>|{re.escape(CUT)}|__REDACTED__)"|\[Scrubbed due to')


def tool_call_key(name: str | None, arguments: Json) -> tuple[str | None, int] | None:
    """What two calls of one tool with the same arguments share. None where different arguments could look alike."""
    text = json.dumps(arguments, sort_keys=True, default=str, ensure_ascii=False)
    if arguments is None or _PLACEHOLDER.search(text):
        return None
    return name, hash(text)


@dataclass(slots=True, eq=False)
class Run(Tally):
    """What the operations under one root share."""

    id: int  # the root's
    start_ns: int
    end_ns: int | None = None
    session_id: str | None = None  # the first conversation that one of its spans named
    user_id: str | None = None  # as its root's span names it
    first_in_trace: int | None = None  # an earlier run of its trace, with which it shares an unnamed session

    latest_steps: OrderedDict[int, FinishedStep] | None = None  # by operation

    def note_step(self, operation: "Operation") -> None:
        """List an ended operation among the latest steps, or correct its entry. The root's end is the run's."""
        if operation.id == self.id:
            self.end_ns = operation.end_ns
            return
        if self.latest_steps is None:
            self.latest_steps = OrderedDict()
        details = operation.details or _NO_DETAILS
        self.latest_steps[operation.id] = (
            operation.name,
            operation.kind,
            operation.status or "ok",
            operation.start_ns,
            operation.end_ns or operation.start_ns,
            details.reads,
            details.writes,
        )
        if len(self.latest_steps) > MAX_STEPS:
            self.latest_steps.popitem(last=False)

    def forget_step(self, operation: "Operation") -> None:
        if self.latest_steps is not None:
            self.latest_steps.pop(operation.id, None)


@dataclass(slots=True, eq=False)
class Operation:
    """One workflow, step, agent run, tool call, model call or processor call. Every observer sees the same one."""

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
    caller: str | None = None  # the nearest agent, itself left out; or the one that handed off to it
    env: str | None = None
    tenant: str | None = None
    session_context: SessionContext = NO_SESSION
    session_id: str | None = None
    audit: Audit | None = None  # this and the next two only where an observer `links_to_traces`
    ancestors: tuple[str, ...] = ()  # the names of the nearest ones, outermost first
    step_above: str | None = None
    budgets: tuple[Budget, ...] = ()  # those that it counts towards

    # Its place in a trace that several processes share. Only where an observer `joins_processes`.
    service: Service = Service()
    remote_parent_id: int = 0  # for a run's root: the span, not of this process, that it is beneath
    span_ids: tuple[int, ...] = ()  # its other spans, and the plain ones within it, which may be such a parent

    # How it ended.
    end_ns: int | None = None
    status: Status | None = None
    error_type: str | None = None
    error_message: str | None = None
    error_causes: tuple[str, ...] = ()  # the other types in its exception's chain and groups
    refusal: str | None = None

    # What it used. An operation that is no model call has usage only when no model call was traced beneath it.
    model: str | None = None
    response_model: str | None = None
    provider: str | None = None
    service_tier: str | None = None  # as the provider names it, such as `flex` or `priority`
    server_address: str | None = None  # the host that the client called
    usage: Usage | None = None
    reported_cost: float | None = None  # as the span gave it
    cost_is_estimate: bool = False  # `reported_cost` is a library's own arithmetic, not the provider's charge
    cost: float | None = None  # in dollars, from `Observer.cost_known` on; None where there is no price
    is_unmetered: bool = False  # a model call that succeeded with no usage and no cost; late usage takes it back
    first_token_ms: float | None = None  # of a streamed model call, where a span tells
    retries: int = 0  # how often the client sent a model call's request again

    details: Details | None = None  # released after `Observer.ended`

    @property
    def duration_ms(self) -> float | None:
        return duration_ms(self.start_ns, self.end_ns, self.status)

    @property
    def has_usage(self) -> bool:
        """Whether it has tokens, or at least a cost."""
        return self.usage is not None or self.reported_cost is not None

    def totals(self) -> Totals:
        """Its share of its run's totals, as it stands now."""
        usage = self.usage or _NO_USAGE
        is_step = self.id != self.run.id
        is_unpriced = self.usage is not None and self.cost is None
        return (
            is_step,
            self.kind == "model",
            self.kind == "tool",
            usage.input,
            usage.output,
            is_unpriced,
            self.is_unmetered,
            self.cost or 0,
        )


def default_session_of(operation: Operation) -> str:
    """The session of an operation for which none is named: its turn, or else the first run of its trace."""
    turn = operation.session_context.turn
    if turn is not None:
        return turn.id
    return f"{operation.run.first_in_trace or operation.run.id:016x}"


def session_of(operation: Operation) -> str:
    return operation.session_id or operation.run.session_id or default_session_of(operation)
