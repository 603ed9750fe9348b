"""The contracts between parts that do not import each other: observers, control, and the runtime behind the API."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

from agent_otel._model.events import AgentEvent, EventContext
from agent_otel._model.limits import Limits
from agent_otel._model.operation import KINDS, AuditMode, Budget, Details, Kind, Operation
from agent_otel._model.session import SessionContext
from agent_otel._model.values import Json

if TYPE_CHECKING:
    from opentelemetry.context import Context
    from opentelemetry.trace import Span, Tracer


Content = frozenset[tuple[str, str]]  # kinds, or `turn`, each with `input`, `output` or `messages`
ALL_CONTENT: Content = frozenset((kind, side) for kind in (*KINDS, "turn") for side in ("input", "output"))
_CAPTURED = {
    "tool_arguments": [("tool", "input")],
    "tool_results": [("tool", "output")],
    "turn_input": [("turn", "input")],
    "messages": [("model", "messages"), ("agent", "messages"), ("workflow", "messages")],
}
_CAPTURED["all"] = [part for parts in _CAPTURED.values() for part in parts]


def content_named_by(capture: Iterable[str]) -> Content:
    return frozenset(part for name in capture for part in _CAPTURED[name])


def names_messages(capture: Iterable[str]) -> bool:
    return ("model", "messages") in content_named_by(capture)


class Observer:
    """A view of the stream of operations, such as the metrics or the store. It overrides the hooks that it needs.

    Each operation gets one `started`, then one `ended`. The hooks run one at a time, under the process lock, so they
    must be quick and never wait. One that a signal handler's exception interrupts is called again.
    """

    wanted_content: Content = frozenset()  # nothing else is copied
    audit_mode: AuditMode | None = None  # if set, operations get an `audit`, and this is the default
    links_to_traces = False  # if so, each run's span gets the ids that lead back here
    joins_processes = False  # if so, operations get their service, and the ids that tie them to other processes'

    def started(self, operation: Operation) -> None:
        """The operation is understood. That may be as late as its end."""

    def ended(self, operation: Operation) -> None:
        """The operation is over."""

    def usage_known(self, operation: Operation) -> None:
        """Its usage, or a cost, is known. At most once: just before `ended`, or later, when usage arrives late."""

    def cost_known(self, operation: Operation) -> None:
        """Its cost is known, or known to be unknown. Follows each `usage_known`, as soon as the prices have loaded."""

    def event_occurred(self, event: AgentEvent, where: EventContext) -> None:
        """Something happened."""

    def tick(self) -> None:
        """About once a second."""

    def flush(self) -> None:
        """Hand on whatever is being gathered."""


class Gate(Protocol):
    """What the API asks of control, at each checkpoint."""

    has_signals: bool  # if not, nothing else need be called

    def must_wait(self, can_wait: bool, thread_is_shared: bool = False) -> bool:
        """Take the signals of the agents around the caller. True while one is paused. Raises `Killed`."""

    def stop_if_killed(self, operation: Operation) -> None:
        """Raise `Killed` if an agent around this operation has been sent a kill signal."""

    def take_directives(self) -> list[str]:
        """Those that wait for the agents around the caller."""


class Work(NamedTuple):
    """A span of an agent's work that is about to start."""

    kind: Kind | None  # None where the span does not say yet
    name: str | None
    arguments: Json  # of a tool call, where they are known already
    tenant: str | None
    begins_run: bool
    budgets: tuple[Budget, ...]
    others_open: Mapping[Budget, int]  # for a model or tool call: those of its kind that are under way


class Excess(NamedTuple):
    """A limit that stands in the way of some work."""

    budget: Budget
    limit: str
    allowed: float
    used: float
    setting: str


class Brake(Protocol):
    """What the pipeline asks of the limits."""

    is_set: bool  # whether any setting asks for budgets
    action: str  # `stop` or `warn`

    def budgets_of_new_run(self) -> tuple[Budget, ...]: ...

    def excesses(self, work: Work) -> list[Excess]:
        """Runs under the process lock."""

    def passed(self, budget: Budget) -> str | None:
        """The name of a limit that has been passed, for a budget that only keeps its trace."""

    def warn_of_blind_spots(self, budget: Budget, ended: Operation) -> None:
        """Say once that a limit cannot see such an operation."""

    def is_unwinding(self) -> bool:
        """Whether the caller is handling a stop."""


class Runtime(Protocol):
    """What the API asks of a configured pipeline."""

    tracer: "Tracer | None"  # None for the global provider's
    settings: Any  # the `Settings`, whose layer is above this one
    wanted_content: Content
    exports_content: bool
    checks_repeats: bool

    def begin(self, span: "Span", details: Details) -> None:
        """One of our own operations has started."""

    def expect_limits(self, limits: Limits) -> None:
        """The application is about to use these."""

    def expect_tool_call(self, details: Details) -> None:
        """One of our own is about to start on this thread. Called only where `checks_repeats`."""

    def finishing(self, span: "Span", details: Details) -> None:
        """It is about to end. Called only where `exports_content`."""

    def note(self, event: AgentEvent) -> None:
        """Something happened in the current context."""

    def note_about(self, trace_id: int, event: AgentEvent) -> None:
        """Something was said about another trace than the current one."""

    def note_on(self, operation: Operation, event: AgentEvent) -> None:
        """Something happened to this operation."""

    def current_operation(self) -> Operation | None:
        """The nearest one around the caller."""

    def session_in(self, context: "Context") -> SessionContext:
        """The session of a span that would start in this context."""

    def wait_for_prices(self) -> None:
        """Bring the cost of runs up to date, if it waits for the price list to load."""
