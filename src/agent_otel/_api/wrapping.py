"""The proxy that stands in for a decorated callable, and binds, copies and pickles as the callable does.

A `functools.wraps` function would not do. It hides the original's `__code__`, `__defaults__` and `__globals__`, from
which frameworks build schemas. And it cannot both be a generator function and start a span when it is called.
"""

import copy
import functools
import sys
from types import FunctionType, MethodType
from typing import Any, SupportsIndex

import wrapt

from agent_otel._api.calls import wrapper_for
from agent_otel._api.scope import Function, Scope

_TWIN = "_self_twin"  # wrapt keeps attributes that start with `_self_` on the proxy


class Wrapper(wrapt.FunctionWrapper):  # type: ignore[type-arg]
    """A callable whose every call runs inside a scope. All else is passed on to the original."""

    def __init__(self, function: Function, scope: Scope) -> None:
        super().__init__(function, wrapper_for(scope, function))
        self._self_scope = scope
        self._self_made_twin: FunctionType | None = None

    def __get__(self, instance: object, owner: type | None = None) -> Any:
        """Bind as a real method, which `weakref.WeakMethod` can take apart and rebuild. wrapt's own it cannot."""
        original: Any = self.__wrapped__
        if type(original) is FunctionType and instance is not None:  # the common case, made quick
            return MethodType(self, instance)
        if not hasattr(type(original), "__get__"):
            return self
        bound = original.__get__(instance, owner)
        if bound is original:
            return self
        if type(bound) is MethodType and bound.__func__ is original:
            return MethodType(self, bound.__self__)
        if callable(bound):
            return Wrapper(bound, self._self_scope)
        return bound

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """The original's class, except to a pickler, which would take a function apart and leave the scope behind."""
        caller = sys._getframe().f_back
        if caller is not None and caller.f_code.co_name == "reducer_override":
            return Wrapper
        return self.__wrapped__.__class__

    def __copy__(self) -> "Wrapper":
        return self._around(copy.copy(self.__wrapped__))

    def __deepcopy__(self, memo: dict[int, Any]) -> "Wrapper":
        return self._around(copy.deepcopy(self.__wrapped__, memo))

    def _around(self, copied: Function) -> "Wrapper":
        if copied is self.__wrapped__:
            return self
        return Wrapper(copied, self._self_scope)

    def __reduce_ex__(self, _protocol: SupportsIndex) -> Any:
        original, scopes = unwrap(self)
        if _find(getattr(original, "__module__", ""), getattr(original, "__qualname__", "")) is not self:
            return rebuild, (original, scopes)
        if type(original) is FunctionType:
            return rebuild, (self._self_twin, scopes)
        return original.__qualname__

    @property
    def _self_twin(self) -> FunctionType:
        """A copy of the original function that can be found by name, since the original's name leads to this proxy.

        Each pickler can then make its usual choice: `pickle` saves the name, while cloudpickle and dill save the code
        of a function in `__main__`.
        """
        original, _scopes = unwrap(self)
        if self._self_made_twin is None:
            self._self_made_twin = FunctionType(original.__code__, original.__globals__, closure=original.__closure__)
        twin = self._self_made_twin
        for name in (*functools.WRAPPER_ASSIGNMENTS, "__defaults__", "__kwdefaults__", "__dict__"):
            if name != "__qualname__":  # another thread may be pickling it
                setattr(twin, name, getattr(original, name))
        twin.__qualname__ = f"{original.__qualname__}.{_TWIN}"
        return twin


def unwrap(function: Any) -> tuple[Any, list[Scope]]:
    """The callable beneath all our proxies, and their scopes from the innermost out."""
    scopes: list[Scope] = []
    while type(function) is Wrapper:
        scopes.insert(0, function._self_scope)
        function = function.__wrapped__
    return function, scopes


def rebuild(function: Any, scopes: list[Scope]) -> Any:
    """Load a pickled proxy. Pickles name this function, so it must stay where it is."""
    if type(function) is FunctionType and function.__qualname__.endswith(f".{_TWIN}"):
        name = function.__qualname__.removesuffix(f".{_TWIN}")
        found = _find(function.__module__, name)
        if type(found) is Wrapper and found._self_made_twin is function:
            return found
        function.__qualname__ = name
    for scope in scopes:
        function = Wrapper(function, scope)
    return function


def _find(module: str, qualified_name: str) -> object:
    found: object = sys.modules.get(module)
    for part in qualified_name.split("."):
        found = getattr(found, part, None)
    return found
