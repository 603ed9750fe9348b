"""Applies a decorator to whatever it was given: a function, a descriptor, a class or a framework's object."""

import contextlib
import enum
import functools
import inspect
import numbers
from collections.abc import Callable
from types import FunctionType
from typing import Any

from agent_otel._api import framework_objects
from agent_otel._api.scope import Scope
from agent_otel._api.wrapping import Wrapper
from agent_otel._model import values
from agent_otel._runtime import log
from agent_otel._runtime.guard import report_bug

ScopeFor = Callable[[str], Scope]  # given the target's own name

_PLAIN_DATA = (str, bytes, numbers.Number, enum.Enum, dict, list, tuple, set, frozenset, type(None))
# Every function that one of these decorators returns has the same code.
_CONTEXT_MANAGER_DECORATORS: dict[object, Callable[[Any], Any]] = {
    decorator(lambda: None).__code__: decorator  # type: ignore[arg-type, return-value]
    for decorator in (contextlib.contextmanager, contextlib.asynccontextmanager)
}


def is_name(given: object) -> bool:
    """Whether a decorator's first argument is a name, rather than the thing to decorate.

    Besides plain data, a name is any value that has a text of its own, such as a UUID or a lazy translation.
    """
    kind = type(given)
    if kind is str:
        return True
    if callable(given) or hasattr(kind, "__get__"):
        return False
    if isinstance(given, _PLAIN_DATA):
        return True
    is_record = hasattr(kind, "model_fields")  # Pydantic gives every model a text
    return kind.__str__ is not object.__str__ and not is_record and not framework_objects.is_recognized(given)


def decorate(target: Any, scope_for: ScopeFor) -> Any:
    """The target with a scope around each call. One that has no call to trace comes back unchanged."""
    try:
        decorated = _decorate(target, scope_for)
    except Exception as error:
        report_bug(decorate, error)
        return target
    if decorated is None:
        what = f"an object of type {type(target).__qualname__}"
        log.once.warn(("untraceable", what), f"{what} is left as it is and not traced: decorate a function or a method")
        return target
    return decorated


def _decorate(target: Any, scope_for: ScopeFor) -> Any:
    """None if the target cannot be traced."""
    if type(target) is FunctionType and target.__code__ in _CONTEXT_MANAGER_DECORATORS:
        return _decorate_context_manager(target, scope_for)
    if type(target) is FunctionType or inspect.ismethod(target):
        return Wrapper(target, scope_for(_name_of(target)))
    if isinstance(target, classmethod | staticmethod):
        return type(target)(decorate(target.__func__, scope_for))
    if isinstance(target, property):
        if target.fget is None:
            return None
        return target.getter(decorate(target.fget, scope_for))
    if isinstance(target, functools.cached_property):
        return type(target)(decorate(target.func, scope_for))
    if framework_objects.trace_in_place(target, scope_for):
        return target
    if isinstance(target, type):
        return _decorate_class(target, scope_for)
    if callable(target) or isinstance(target, functools.partialmethod | functools.singledispatchmethod):
        return Wrapper(target, scope_for(_name_of(target)))
    return None


def _decorate_context_manager(factory: Any, scope_for: ScopeFor) -> Any:
    """Move our decorator beneath `@contextmanager`, where it sees the block begin and end."""
    decorator = _CONTEXT_MANAGER_DECORATORS[factory.__code__]
    rebuilt = decorator(decorate(factory.__wrapped__, scope_for))
    rebuilt.__dict__ = vars(factory) | vars(rebuilt)
    return rebuilt


def _decorate_class(target: type, scope_for: ScopeFor) -> Any:
    """Trace the constructor in place, so that the class stays a class.

    One with no constructor of its own gets a proxy: a copy of an inherited one would change the method resolution.
    """
    constructor = vars(target).get("__init__")
    if not inspect.isfunction(constructor):
        return Wrapper(target, scope_for(target.__name__))
    target.__init__ = Wrapper(constructor, scope_for(target.__name__))  # type: ignore[misc]
    return target


def _name_of(function: object) -> str:
    while isinstance(function, functools.partial | functools.partialmethod | functools.singledispatchmethod):
        function = function.func
    return values.text(getattr(function, "__name__", type(function).__name__))
