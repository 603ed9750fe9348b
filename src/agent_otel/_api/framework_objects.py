"""Traces an object that a framework has made from a function, such as a LangChain tool or a Celery task.

A framework checks the type of such an object, or has registered it already, so a proxy would break it or be bypassed.
We decorate the function inside it instead. Objects are recognized by their attributes: no framework is imported.
"""

import inspect
import json
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

from agent_otel._api import otel
from agent_otel._api.scope import Args, Function, Kwargs, Opened, Scope
from agent_otel._api.wrapping import Wrapper, unwrap
from agent_otel._model.interruptions import reraise_interruption

if TYPE_CHECKING:
    from opentelemetry.context import Context
    from opentelemetry.trace import Tracer

_ENTRY_KEY = "agent_otel.entry_point"  # in the OTel context
_SCOPES = "_agent_otel_scopes"  # on an object whose methods are traced


class _Layout(NamedTuple):
    """Where one kind of object keeps its name and its functions. Each field holds dotted attribute paths."""

    marker: str  # what tells this kind from an application's object that happens to have the other attributes
    name: str
    functions: tuple[str, ...]  # all that exist are decorated
    takes_json: bool = False  # called with the run's context and the arguments as JSON


# The first that fits is used. Most tools of other frameworks fit a layout whose marker is `description`.
_LAYOUTS = (
    # OpenAI Agents. The outer function turns an exception into a message for the model, so the inner is preferred.
    _Layout("params_json_schema", "name", ("on_invoke_tool._invoke_tool_impl",), takes_json=True),
    _Layout("params_json_schema", "name", ("on_invoke_tool",), takes_json=True),
    _Layout("function_schema", "name", ("function_schema.function", "function")),  # Pydantic AI
    _Layout("metadata.description", "metadata.name", ("_fn", "_async_fn")),  # LlamaIndex
    _Layout("tool_spec", "tool_name", ("_tool_func",)),  # Strands
    _Layout("description", "name", ("func", "coroutine")),  # LangChain, CrewAI
    _Layout("description", "name", ("function", "entrypoint", "fn")),
    _Layout("description", "name", ("_run", "_arun")),  # subclasses of LangChain's and CrewAI's BaseTool
    _Layout("description", "name", ("forward",)),  # smolagents
    _Layout("apply_async", "__name__", ("run",)),  # Celery
    _Layout("make_context", "name", ("callback",)),  # Click
    _Layout("_fixture_function_marker", "name", ("_fixture_function",)),  # pytest
)
_MISSING = object()


def is_recognized(target: object) -> bool:
    return _layout_of(target) is not None


def trace_in_place(target: object, scope_for: Callable[[str], Scope]) -> bool:
    """Decorate the functions inside the target. False if it has no layout that we know, or cannot be changed."""
    if (layout := _layout_of(target)) is None:
        return False
    name = _read(target, layout.name)
    paths = _function_paths(target, layout)
    for path in paths:
        function = _read(target, path)
        scope = scope_for(name)
        applied = [
            one for one in unwrap(getattr(function, "__func__", function))[1] if not isinstance(one, _ChosenByObject)
        ]
        if scope.kind and any(one.kind == scope.kind for one in applied):
            continue  # decorated beneath the framework's decorator too, or given to us before
        if layout.takes_json:
            scope = _JsonArguments(scope)
        if len(paths) > 1:
            scope = _EntryPoint(scope, name, path)
        if inspect.ismethod(function) and function.__self__ is target and hasattr(target, "__dict__"):
            is_traced = _trace_method(target, path, scope)
        else:
            is_traced = _write(target, path, Wrapper(function, scope))
        if not is_traced:
            return False
    return True


def _trace_method(target: object, name: str, scope: Scope) -> bool:
    """For one object, and its copies. A bound method on the object would make each copy work on the original."""
    method = inspect.getattr_static(type(target), name)
    is_ready = any(isinstance(applied, _ChosenByObject) for applied in unwrap(method)[1])
    if not is_ready and not _write(type(target), name, Wrapper(method, _ChosenByObject(scope, name))):
        return False
    vars(target)[_SCOPES] = {**vars(target).get(_SCOPES, {}), name: scope}
    return True


def _layout_of(target: object) -> _Layout | None:
    for layout in _LAYOUTS:
        has_marker = _read(target, layout.marker) is not _MISSING
        if has_marker and isinstance(_read(target, layout.name), str) and _function_paths(target, layout):
            return layout
    return None


def _function_paths(target: object, layout: _Layout) -> list[str]:
    paths = [path for path in layout.functions if callable(_read(target, path))]
    if isinstance(target, type):
        return [path for path in paths if inspect.isfunction(vars(target).get(path))]
    return paths


def _read(target: object, path: str) -> Any:
    try:
        for attribute in path.split("."):
            target = getattr(target, attribute)
    except Exception as error:  # a property can raise anything
        reraise_interruption(error)
        return _MISSING
    return target


def _write(target: object, path: str, function: Function) -> bool:
    parent, _, attribute = path.rpartition(".")
    if parent:
        target = _read(target, parent)
    for write in (setattr, object.__setattr__):  # the second passes a frozen dataclass's or a Pydantic model's checks
        try:
            write(target, attribute, function)
        except Exception as error:
            reraise_interruption(error)
        if _read(target, attribute) is function:
            return True
    return False


class _AdaptedScope:
    """The base of scopes that change only how another one starts."""

    def __init__(self, scope: Scope) -> None:
        self._scope = scope
        self.kind = scope.kind

    def finish(self, state: Any, error: BaseException | None, /) -> None:
        self._scope.finish(state, error)

    def finish_with(self, state: Any, result: object, /) -> None:
        self._scope.finish_with(state, result)


class _ChosenByObject:
    """The scope of a method that is traced only on the objects that were decorated, each with its own scope."""

    def __init__(self, first: Scope, method_name: str) -> None:
        self.kind = first.kind
        self._method_name = method_name

    def start(self, tracer: "Tracer", outer: "Context", function: object, args: Args, kwargs: Kwargs) -> Opened | None:
        scope = getattr(args[0], "__dict__", {}).get(_SCOPES, {}).get(self._method_name) if args else None
        if scope is None or (opened := scope.start(tracer, outer, function, args, kwargs)) is None:
            return None
        return (scope, opened[0]), opened[1]

    def finish(self, state: Any, error: BaseException | None, /) -> None:
        state[0].finish(state[1], error)

    def finish_with(self, state: Any, result: object, /) -> None:
        state[0].finish_with(state[1], result)


class _EntryPoint(_AdaptedScope):
    """The scope of a tool's sync or async function. Either may call the other, which is still one call of the tool."""

    def __init__(self, scope: Scope, tool_name: str, path: str) -> None:
        super().__init__(scope)
        self._tool = (tool_name, scope.kind, type(scope))
        self._path = path

    def start(self, tracer: "Tracer", outer: "Context", function: object, args: Args, kwargs: Kwargs) -> Opened | None:
        api = otel.api()
        entered: Any = api.context.get_value(_ENTRY_KEY, outer) or {}
        if self._tool in entered:
            path, span = entered[self._tool]
            if path != self._path and span is api.trace.get_current_span(outer):
                return None
        if (opened := self._scope.start(tracer, outer, function, args, kwargs)) is None:
            return None
        state, context = opened
        entered = entered | {self._tool: (self._path, api.trace.get_current_span(context))}
        return state, api.context.set_value(_ENTRY_KEY, entered, context)


class _JsonArguments(_AdaptedScope):
    """Takes a tool's input from its JSON argument. The other, the run's context, holds the whole conversation."""

    def start(self, tracer: "Tracer", outer: "Context", function: object, args: Args, kwargs: Kwargs) -> Opened | None:
        arguments = {}
        if len(args) == 2:
            arguments = _parse_object(args[1])
        return self._scope.start(tracer, outer, None, (), arguments)


def _parse_object(text: str) -> Kwargs:
    try:
        parsed = json.loads(text)
    except (TypeError, ValueError, RecursionError):
        parsed = None
    if isinstance(parsed, dict):
        return parsed
    return {"input": text}
