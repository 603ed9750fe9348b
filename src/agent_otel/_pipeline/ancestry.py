"""Makes a new operation, with its run, its ancestors and its labels."""

from collections import OrderedDict
from collections.abc import Sequence
from typing import TypeVar

from opentelemetry.sdk.resources import Resource

from agent_otel._config.settings import Settings
from agent_otel._dialects.base import Reading
from agent_otel._dialects.fields import first_text
from agent_otel._model import keys
from agent_otel._model.operation import Audit, AuditMode, Operation, Run, Service
from agent_otel._model.protocols import Observer
from agent_otel._model.session import NO_SESSION, SessionContext, correlation_id
from agent_otel._model.values import optional_text
from agent_otel._pipeline.merge import take_session
from agent_otel._pipeline.span_record import SpanRecord
from agent_otel._pipeline.tracked import GUESSED, KNOWN, TrackedOperation

_BORROWED_SPAN_MASK = 0x6B6B6B6B6B6B6B6B  # gives a call another id than the operation whose span it was written on
_LABELLING_KINDS = ("workflow", "agent", "tool")  # each gives its name, as a label, to all that is beneath it
_MAX_TRACES = 4096

T = TypeVar("T")
_TraceKey = tuple[int, str | None]  # with the tenant


def environment_of(resource: Resource | None) -> str | None:
    if resource is None:
        return None
    attributes = resource.attributes
    return optional_text(attributes.get("deployment.environment.name") or attributes.get("deployment.environment"))


class Ancestry:
    """Places each new operation beneath the one that encloses it."""

    def __init__(self, settings: Settings, default_env: str | None, observers: Sequence[Observer]) -> None:
        self.settings = settings
        self._audit_mode = next((observer.audit_mode for observer in observers if observer.audit_mode), None)
        self._links_runs = bool(settings.correlation_id) or any(observer.links_to_traces for observer in observers)
        self.joins_processes = any(observer.joins_processes for observer in observers)
        self._latest_service = Service()
        self._default_env = default_env
        self._latest_resource: Resource | None = None
        self.latest_env = default_env
        self._first_runs: OrderedDict[_TraceKey, int] = OrderedDict()  # of traces whose root is no operation
        self._handoffs: OrderedDict[_TraceKey, str] = OrderedDict()  # the agent that has handed off

    def env_of(self, resource: Resource) -> str | None:
        if resource is not self._latest_resource:
            self.latest_env = environment_of(resource) or self._default_env
            names = (resource.attributes.get(key) for key in ("service.name", "service.version"))
            self._latest_service = Service(*map(optional_text, names))
            self._latest_resource = resource
        return self.latest_env

    def tenant_of(self, session_context: SessionContext) -> str | None:
        return session_context.session.team or self.settings.team_id

    def new_operation(
        self, record: SpanRecord, reading: Reading, enclosing: TrackedOperation | None
    ) -> TrackedOperation:
        operation_id = record.span_id
        if record.tracked is not None:
            operation_id ^= _BORROWED_SPAN_MASK
        run = Run(operation_id, record.start_ns) if enclosing is None else enclosing.operation.run
        operation = Operation(reading.kind, None, record.trace_id, record.span_id, operation_id, run, record.start_ns)
        operation.exported = record.is_sampled
        operation.env = self.latest_env if record.resource is self._latest_resource else self.env_of(record.resource)
        operation.tenant = self.settings.team_id
        if record.session_context is not NO_SESSION:
            operation.tenant = self.tenant_of(record.session_context)
            operation.session_context = record.session_context
            operation.session_id = record.session_context.session.id
            if (accepted := record.session_context.accepted) is not None:  # an enclosing operation overrides it
                operation.agent = operation.caller = accepted.agent
        operation.details = record.details
        operation.budgets = record.budgets
        tracked = TrackedOperation(operation, record, record.library, not record.parent_id)
        if enclosing is not None:
            _inherit(tracked, enclosing)
        elif keys.USER_ID in record.attributes:
            run.user_id = first_text(record.attributes, keys.USER_ID)
        if enclosing is None and record.parent_id:
            run.first_in_trace = self._first_runs.get(_trace_key(operation))
            if run.first_in_trace is None:
                _remember(self._first_runs, operation, run.id)
        take_name(tracked, record, reading)
        if self._handoffs and operation.kind == "agent":
            operation.caller = self._handoffs.pop(_trace_key(operation), None) or operation.caller
        if self.joins_processes:
            operation.service = self._latest_service
            operation.remote_parent_id = record.remote_parent_id
        if self._links_runs:
            self._link(operation, record, enclosing.operation if enclosing else None)
        return tracked

    def note_handoff(self, operation: Operation) -> None:
        """The next agent in the operation's trace counts as called by the operation's own."""
        if operation.agent is not None:
            _remember(self._handoffs, operation, operation.agent)

    def new_attempt(self, record: SpanRecord, reading: Reading, previous: TrackedOperation) -> TrackedOperation:
        """Another attempt at the same model call. It stands beside the previous one."""
        tracked = self.new_operation(record, reading, previous)
        tracked.run_root = previous.run_root
        operation = tracked.operation
        operation.parent_id = previous.operation.parent_id
        operation.ancestors = previous.operation.ancestors
        operation.name = operation.name or previous.operation.name
        if previous.run_root is None:
            operation.run = Run(operation.id, record.start_ns)
        return tracked

    def _link(self, operation: Operation, record: SpanRecord, above: Operation | None) -> None:
        """Give the operation what the JSON log and the audit chain need, and its span the ids that lead to them."""
        ids: dict[str, str] = {}
        if above is not None:
            operation.ancestors = (*above.ancestors, above.name or "")[-self.settings.log_max_items :]
            operation.step_above = above.name if above.kind == "step" else above.step_above
        elif keys.CORRELATION_ID not in record.attributes:
            default = self.settings.correlation_id
            ids[keys.CORRELATION_ID] = correlation_id(record.session_context, default, operation.trace_id) or ""
        mode = self._audit_mode_of(record, above)
        if mode != "off" and above is not None and above.audit is not None:
            operation.audit = above.audit._replace(mode=mode)
        elif mode != "off":
            operation.audit = Audit.new(operation.id, mode)
            ids[keys.AUDIT_ID] = operation.audit.id
        if ids:
            record.stamp(ids)

    def _audit_mode_of(self, record: SpanRecord, above: Operation | None) -> AuditMode:
        """A mode holds for all that is beneath the operation which sets it."""
        if self._audit_mode is None:
            return "off"
        if record.details is not None and record.details.audit is not None:
            return record.details.audit
        if above is None:
            return self._audit_mode
        return above.audit.mode if above.audit else "off"


def _trace_key(operation: Operation) -> _TraceKey:
    return operation.trace_id, operation.tenant


def _remember(latest: OrderedDict[_TraceKey, T], operation: Operation, value: T) -> None:
    latest[_trace_key(operation)] = value
    if len(latest) > _MAX_TRACES:
        latest.popitem(last=False)


def _inherit(tracked: TrackedOperation, enclosing: TrackedOperation) -> None:
    operation = tracked.operation
    above = enclosing.operation
    tracked.run_root = enclosing.run_root or enclosing
    tracked.agent_is_ours = enclosing.agent_is_ours
    operation.parent_id = above.id
    operation.caller = above.agent
    operation.workflow = above.workflow
    operation.agent = above.agent
    operation.tool = above.tool
    operation.session_id = operation.session_id or above.session_id
    if operation.kind in ("workflow", "step"):
        tracked.agent_above = enclosing if above.kind == "agent" else enclosing.agent_above


def take_name(tracked: TrackedOperation, record: SpanRecord, reading: Reading) -> None:
    """Take the kind and the name from the operation's outermost span. Only until observers have seen its start."""
    operation = tracked.operation
    kind = reading.kind
    if reading.chain and operation.parent_id is None:
        kind = "workflow"
    if operation.name is not None and kind != operation.kind and operation.kind in _LABELLING_KINDS:
        setattr(operation, operation.kind, None)  # a guess was wrong, so the label that it gave goes
    operation.kind = kind
    operation.name = reading.name or operation.name
    if reading.session_id or reading.conversation_id:
        take_session(operation, reading)
    tracked.stage = GUESSED if reading.tentative else KNOWN
    tracked.is_embedding = reading.embedding
    if reading.agent and (operation.agent is None or (reading.agent_is_certain and not tracked.agent_is_ours)):
        operation.agent = reading.agent
    if kind == "agent":
        tracked.agent_is_ours = record.library == keys.SCOPE
    if kind in _LABELLING_KINDS:
        setattr(operation, kind, operation.name)
