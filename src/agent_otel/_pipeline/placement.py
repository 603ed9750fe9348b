"""Gives an operation its ancestry and its labels."""

from collections.abc import Sequence

from opentelemetry.sdk.resources import Resource

from agent_otel._config.settings import Settings
from agent_otel._dialects.base import Reading
from agent_otel._model import keys
from agent_otel._model.operation import Audit, Operation, Run
from agent_otel._model.protocols import Observer
from agent_otel._model.session import SessionContext, correlation_id
from agent_otel._model.values import optional_text
from agent_otel._pipeline.group import Group, note_session
from agent_otel._pipeline.node import Node

_HELD_CALL_ID = 0x6B6B6B6B6B6B6B6B  # tells a call from the operation whose span it shares


def environment_of(resource: Resource | None) -> str | None:
    attributes = resource.attributes if resource is not None else {}
    return optional_text(attributes.get("deployment.environment.name") or attributes.get("deployment.environment"))


class Placer:
    def __init__(self, settings: Settings, default_env: str | None, observers: Sequence[Observer]) -> None:
        self._audit_mode = next((it.audit_mode for it in observers if it.audit_mode is not None), None)
        self._correlation_id, self._max_ancestors = settings.correlation_id, settings.log_max_items
        self._links_runs = bool(settings.correlation_id) or any(it.links_to_traces for it in observers)
        self._default_tenant = settings.team_id
        self._default_env = self.latest_env = default_env
        self._latest_resource: Resource | None = None

    def env(self, resource: Resource) -> str | None:
        if resource is not self._latest_resource:
            self._latest_resource, self.latest_env = resource, environment_of(resource) or self._default_env
        return self.latest_env

    def tenant(self, session_context: SessionContext) -> str | None:
        return session_context.session.team or self._default_tenant

    def new_group(self, node: Node, reading: Reading, enclosing: Group | None) -> Group:
        context, session_context = node.context, node.session_context
        own_id = node.span_id ^ _HELD_CALL_ID if node.group is not None else node.span_id
        run = Run(own_id, node.start_ns) if enclosing is None else enclosing.operation.run
        operation = Operation(reading.kind, None, context.trace_id, node.span_id, own_id, run, node.start_ns)
        operation.exported = context.trace_flags.sampled
        operation.env, operation.tenant, operation.session_context = (
            self.env(node.resource),
            self.tenant(session_context),
            session_context,
        )
        operation.session_id = session_context.session.id
        operation.details = node.details
        group = Group(operation, node, frozenset((node.source,)), node.start_ns)
        if enclosing is not None:
            above = enclosing.operation
            group.root, group.agent_is_ours = enclosing.root or enclosing, enclosing.agent_is_ours
            operation.parent_id, operation.caller = above.id, above.agent
            operation.workflow, operation.agent, operation.tool = above.workflow, above.agent, above.tool
            operation.session_id = operation.session_id or above.session_id
            if reading.kind in ("workflow", "step"):
                group.agent_above = enclosing if above.kind == "agent" else enclosing.agent_above
        self.name(group, node, reading)
        if self._links_runs:
            self._link(operation, node, enclosing.operation if enclosing is not None else None)
        return group

    def _link(self, operation: Operation, node: Node, above: Operation | None) -> None:
        """A mode holds for all that is beneath the operation which sets it."""
        ids: dict[str, str] = {}
        if above is not None:
            operation.ancestors = (*above.ancestors, above.name or "")[-self._max_ancestors :]
            operation.step_above = above.name if above.kind == "step" else above.step_above
        if above is None and keys.CORRELATION_ID not in node.attributes:
            ids[keys.CORRELATION_ID] = (
                correlation_id(node.session_context, self._correlation_id, operation.trace_id) or ""
            )
        if self._audit_mode is not None:
            outer = above.audit if above is not None else None
            inherited = self._audit_mode if above is None else outer.mode if outer is not None else "off"
            mode = (node.details and node.details.audit) or inherited
            if mode != "off" and outer is not None:
                operation.audit = outer._replace(mode=mode)
            elif mode != "off":
                operation.audit = Audit.new(operation.id, mode)
                ids[keys.AUDIT_ID] = operation.audit.id
        if ids:
            node.stamp(ids)

    def beside(self, node: Node, reading: Reading, first: Group) -> Group:
        """Another attempt at the same call."""
        group = self.new_group(node, reading, first)
        group.root, group.operation.parent_id = first.root, first.operation.parent_id
        group.operation.ancestors = first.operation.ancestors
        if first.root is None:
            group.operation.run = Run(group.operation.id, node.start_ns)
        group.operation.name = group.operation.name or first.operation.name
        return group

    def name(self, group: Group, node: Node, reading: Reading) -> None:
        """Take kind and name from the group's outermost span."""
        operation = group.operation
        kind = "workflow" if reading.chain and operation.parent_id is None else reading.kind
        if operation.name is not None and kind != operation.kind:  # a guess was wrong: take back the label it gave
            _set_own_label(operation, None)
        operation.kind, operation.name = kind, reading.name or operation.name
        note_session(operation, reading)
        group.tentative, group.embedding = reading.tentative, reading.embedding
        if reading.agent and (operation.agent is None or (reading.agent_is_certain and not group.agent_is_ours)):
            operation.agent = reading.agent
        if kind == "agent":
            group.agent_is_ours = node.source == keys.SCOPE
        _set_own_label(operation, operation.name)


def _set_own_label(operation: Operation, name: str | None) -> None:
    if operation.kind in ("workflow", "agent", "tool"):
        setattr(operation, operation.kind, name)
