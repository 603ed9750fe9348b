"""The six kinds of operation. Each is a decorator, with or without a name, and a context manager."""

import functools
from collections.abc import Callable, Iterable
from typing import Any, get_args, overload

from agent_otel._api import targets
from agent_otel._api.handle import Handle
from agent_otel._api.limits import GivenLimits, checked_limits
from agent_otel._api.span_maker import Blueprint, F, SpanMaker
from agent_otel._model import keys, values
from agent_otel._model.operation import AuditMode, Details, Kind
from agent_otel._runtime import log

Names = Iterable[str] | str | None
Extra = tuple[tuple[str, str | tuple[str, ...] | None], ...]  # attributes

# The conventions' operation and name key. They have none for steps and processors.
_CONVENTIONS: dict[Kind, tuple[str, str]] = {
    "workflow": ("invoke_workflow", keys.WORKFLOW_NAME),
    "agent": ("invoke_agent", keys.AGENT_NAME),
    "tool": ("execute_tool", keys.TOOL_NAME),
    "model": ("chat", keys.REQUEST_MODEL),
}


@functools.lru_cache(maxsize=1024)
def _blueprint(kind: Kind, new_details: Callable[[], Details], extra: Extra, name: str) -> Blueprint:
    attributes: dict[str, values.Attribute] = {keys.KIND: kind}
    verb, name_key = _CONVENTIONS.get(kind, (kind, keys.NAME))
    if kind in _CONVENTIONS:
        attributes[keys.OPERATION] = verb
    attributes[name_key] = name
    return Blueprint(f"{verb} {name}", attributes | {key: value for key, value in extra if value}, kind, new_details)


def _make(kind: Kind, target: Any, new_details: Callable[[], Details] = Details, extra: Extra = ()) -> Any:
    blueprint_for = functools.partial(_blueprint, kind, new_details, extra)
    if not targets.is_name(target):
        return SpanMaker(None, blueprint_for, _itself)(target)
    return SpanMaker(target, blueprint_for, _itself)


def _itself(handle: Handle) -> Handle:
    return handle


@functools.lru_cache(maxsize=1024)
def _details_factory(**given: Any) -> Callable[[], Details]:
    """A factory of `Details`. It is cached, so that the same arguments also hit the cache of `_blueprint`."""
    return functools.partial(Details, **given)


def _run_details_factory(mode: AuditMode | None, limits: GivenLimits) -> Callable[[], Details]:
    if mode is not None and mode not in get_args(AuditMode):
        log.once.warn("audit", f"audit={values.text(mode)!r} is ignored: expected off, standard or full")
        mode = None
    if mode is None and limits is None:
        return Details
    return _details_factory(audit=mode, limits=checked_limits(limits))


def _names(given: Names) -> tuple[str, ...]:
    if given is None:
        return ()
    if isinstance(given, Iterable) and not isinstance(given, str):
        return tuple(map(values.text, given))
    return (values.text(given),)


@overload
def workflow(
    name: str | None = None, *, audit: AuditMode | None = None, limits: GivenLimits = None
) -> SpanMaker[Handle]: ...
@overload
def workflow(name: F, *, audit: AuditMode | None = None, limits: GivenLimits = None) -> F: ...
def workflow(name: Any = None, *, audit: AuditMode | None = None, limits: GivenLimits = None) -> Any:
    """A run of steps. `audit` sets its audit mode. `limits`, such as `{"cost_usd": 2}`, hold for all beneath it."""
    return _make("workflow", name, _run_details_factory(audit, limits))


@overload
def step(name: str | None = None, *, reads: Names = None, writes: Names = None) -> SpanMaker[Handle]: ...
@overload
def step(name: F, *, reads: Names = None, writes: Names = None) -> F: ...
def step(name: Any = None, *, reads: Names = None, writes: Names = None) -> Any:
    """A step of a workflow. `reads` and `writes` name the state that it touches."""
    read = _names(reads)
    written = _names(writes)
    details = _details_factory(reads=read, writes=written)
    return _make("step", name, details, ((keys.READS, read), (keys.WRITES, written)))


@overload
def agent(
    name: str | None = None, *, audit: AuditMode | None = None, limits: GivenLimits = None
) -> SpanMaker[Handle]: ...
@overload
def agent(name: F, *, audit: AuditMode | None = None, limits: GivenLimits = None) -> F: ...
def agent(name: Any = None, *, audit: AuditMode | None = None, limits: GivenLimits = None) -> Any:
    """A run of an agent. `audit` sets its audit mode. `limits`, such as `{"cost_usd": 2}`, hold for all beneath it."""
    return _make("agent", name, _run_details_factory(audit, limits))


@overload
def tool(name: str | None = None) -> SpanMaker[Handle]: ...
@overload
def tool(name: F) -> F: ...
def tool(name: Any = None) -> Any:
    """A call of a tool."""
    return _make("tool", name)


@overload
def model(name: str | None = None, *, provider: str | None = None) -> SpanMaker[Handle]: ...
@overload
def model(name: F, *, provider: str | None = None) -> F: ...
def model(name: Any = None, *, provider: str | None = None) -> Any:
    """A request to a model, for a client that has no instrumentor."""
    return _make("model", name, extra=((keys.PROVIDER, values.optional_text(provider)),))


@overload
def processor(name: str | None = None) -> SpanMaker[Handle]: ...
@overload
def processor(name: F) -> F: ...
def processor(name: Any = None) -> Any:
    """A guardrail, or another pass over an agent's input or output."""
    return _make("processor", name)
