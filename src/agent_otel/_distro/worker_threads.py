"""Tells a worker, which takes one job after another, from a thread that does one piece of work.

Nothing marks a thread as either, and most sources of jobs are written in C and cannot be watched. So we look at the
names that the thread's function uses, and at the objects that it can reach. None of the application's code is run.
A one-off thread that is taken for a worker only loses its session.
"""

import functools
import inspect
import threading
from collections import deque
from types import BuiltinMethodType, FunctionType, MethodType
from typing import Any

import wrapt

from agent_otel._compat.threads import call_of
from agent_otel._model.stored_fields import mro_of, namespace_of, stored_fields, stored_value

_POOL_MODULES = ("multiprocessing.pool", "concurrent.futures.")
_QUEUE_MODULES = ("queue", "_queue", "multiprocessing.queues", "gevent.queue", "gevent._gevent_cqueue", "janus")
# The methods with which a worker gets its next job: from a queue, from a list that it waits on, or from outside.
_GETS = frozenset(("get", "get_nowait"))
_POPS = frozenset(("pop", "popleft"))
_WAITS = frozenset(("wait", "wait_for", "acquire", "sleep"))
_RECEIVES = frozenset(
    (
        *("accept", "recv", "recvfrom", "recv_bytes", "recv_json", "recv_multipart", "recv_pyobj", "recv_string"),
        *("blpop", "brpop", "lpop", "rpop", "xread", "xreadgroup", "get_message", "receive_message", "basic_get"),
        *("run_forever", "serve_forever", "start_consuming", "run_pending"),
    )
)
_MAX_DEPTH = 3
_MAX_KNOWN = 64

_module_of = vars(type)["__module__"].__get__  # whatever the metaclass says


def is_worker(thread: threading.Thread) -> bool:
    """Whether a thread that is about to start will take jobs."""
    target, arguments = call_of(thread)
    if target is None:
        return _takes_jobs(inspect.getattr_static(type(thread), "run"), [thread], _MAX_DEPTH)
    return _takes_jobs(target, arguments, _MAX_DEPTH)


def _takes_jobs(target: Any, arguments: list[object], depth: int) -> bool:
    kind = type(target)
    if kind is MethodType:
        return _takes_jobs(target.__func__, [target.__self__, *arguments], depth)
    if kind is functools.partial:
        return _takes_jobs(target.func, [*target.args, *target.keywords.values(), *arguments], depth)
    if issubclass(kind, wrapt.FunctionWrapper | wrapt.BoundFunctionWrapper):
        return _takes_jobs(target.__wrapped__, arguments, depth)
    if depth == 0:
        return False
    if kind is BuiltinMethodType:  # such as `Context.run`, which is given the real function
        return bool(arguments) and _takes_jobs(arguments[0], arguments[1:], depth - 1)
    if kind is not FunctionType:
        call = inspect.getattr_static(kind, "__call__", None)
        return type(call) is FunctionType and _takes_jobs(call, [target, *arguments], depth)
    if "__wrapped__" in vars(target):
        return _takes_jobs(vars(target)["__wrapped__"], arguments, depth - 1)
    return _function_takes_jobs(target, arguments, depth)


def _function_takes_jobs(function: FunctionType, arguments: list[object], depth: int) -> bool:
    names = frozenset(function.__code__.co_names)  # of the globals and attributes that it uses
    if str(function.__module__).startswith(_POOL_MODULES) or function.__name__ in _RECEIVES or names & _RECEIVES:
        return True
    known = _known_to(function, arguments)
    bases = [base for value in known for base in mro_of(type(value))]
    if names & _GETS and any(_module_of(base) in _QUEUE_MODULES for base in bases):
        return True
    if names & _POPS and names & _WAITS and any(base is list or base is deque for base in bases):
        return True
    helpers = (value for value in known if type(value) is FunctionType and value.__module__ == function.__module__)
    return any(_takes_jobs(helper, known, depth - 1) for helper in helpers if helper.__name__ in names | {"<lambda>"})


def _known_to(function: FunctionType, arguments: list[object]) -> list[Any]:
    """Its arguments, the variables that it uses, and those of their attributes that it names."""
    names = function.__code__.co_names
    known = [*arguments[:_MAX_KNOWN], *(function.__globals__[name] for name in names if name in function.__globals__)]
    for cell in function.__closure__ or ():
        try:
            known.append(cell.cell_contents)
        except ValueError:  # not assigned yet
            continue
    for owner in known[:_MAX_KNOWN]:
        for fields in (stored_fields(owner), *map(namespace_of, mro_of(type(owner))[:-1])):
            known += [stored_value(fields[name], owner, fields[name]) for name in names if name in fields]
    return known
