"""Tells a worker, which takes one job after another, from a thread that does one piece of work.

Nothing marks a thread as either, and most sources of jobs are written in C and cannot be watched. So we look at the
function that the thread is about to run, without running any of the application's code.
"""

import dis
import functools
import inspect
import threading
from collections import deque
from collections.abc import Iterable
from itertools import pairwise
from queue import SimpleQueue
from types import BuiltinMethodType, CodeType, FunctionType, MethodType
from typing import Any, NamedTuple

import wrapt

from agent_otel._compat.threads import call_of
from agent_otel._model.stored_fields import stored_fields, stored_value

_POOL_MODULES = ("multiprocessing.pool", "concurrent.futures.")
_QUEUE_MODULES = ("queue", "_queue", "multiprocessing.queues", "gevent.queue", "gevent._gevent_cqueue", "janus")
# The methods with which a loop gets its next job: from a queue; from a list that it waits on; from outside the process.
_GETS = frozenset(("get", "get_nowait"))
_POPS = frozenset(("pop", "popleft"))
_WAITS = frozenset(("wait", "wait_for", "acquire", "sleep"))
_RECEIVES = frozenset(
    (
        *("accept", "recv", "recvfrom", "recv_bytes", "recv_json", "recv_multipart", "recv_pyobj", "recv_string"),
        *("blpop", "brpop", "lpop", "rpop", "xread", "xreadgroup", "get_message", "receive_message", "basic_get"),
        "run_pending",
    )
)
_SERVES = frozenset(("run_forever", "serve_forever", "start_consuming"))
_MAX_DEPTH = 3
_MAX_ARGUMENTS = 32
_MAX_NAMES_OF_WRAPPER = 4  # a function that names no more than this may only hand over to the real one


class _Shape(NamedTuple):
    """What a function's code shows."""

    names: frozenset[str]  # of the globals and attributes that it uses
    loops: bool
    returns: bool
    takes_from: frozenset[str]  # the variables and attributes whose `get` it uses
    pops_from: frozenset[str]


@functools.lru_cache(maxsize=512)
def _shape_of(code: CodeType) -> _Shape:
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    return _Shape(
        names=frozenset(code.co_names),
        loops=any("BACKWARD" in step.opname and "NO_INTERRUPT" not in step.opname for step in steps),
        returns=any(step.opname.startswith("RETURN") for step in steps),
        takes_from=_owners_of(_GETS, steps),
        pops_from=_owners_of(_POPS, steps),
    )


def _owners_of(methods: frozenset[str], steps: list[dis.Instruction]) -> frozenset[str]:
    owners = set()
    for before, step in pairwise(steps):
        if step.opname in ("LOAD_ATTR", "LOAD_METHOD") and step.argval in methods:
            loaded = before.argval
            if isinstance(loaded, tuple) and loaded:  # one instruction that does the work of two
                loaded = loaded[-1]
            owners.add(str(loaded))
    return frozenset(owners)


def may_be_looping() -> bool:
    """Whether any of the application's functions that this thread is in has a loop. If none has, it is no worker."""
    frame = inspect.currentframe()
    while frame is not None:
        package = str(frame.f_globals.get("__name__")).partition(".")[0]
        if package not in ("agent_otel", "threading") and _shape_of(frame.f_code).loops:
            return True
        frame = frame.f_back
    return False


def is_worker(thread: threading.Thread) -> bool:
    """Whether a thread that is about to start will loop over jobs."""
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

    shape = _shape_of(target.__code__)
    if str(target.__module__).startswith(_POOL_MODULES) or target.__name__ in _SERVES or shape.names & _SERVES:
        return True
    if shape.loops:
        return _loops_over_jobs(target, shape, arguments)
    if "__wrapped__" in vars(target):
        return _takes_jobs(vars(target)["__wrapped__"], arguments, depth - 1)
    if len(shape.names) > _MAX_NAMES_OF_WRAPPER:
        return False
    known = _known_to(target, shape, arguments)
    return any(_takes_jobs(value, known, depth - 1) for value in known if type(value) in (FunctionType, MethodType))


def _loops_over_jobs(function: FunctionType, shape: _Shape, arguments: list[object]) -> bool:
    if not shape.returns or shape.names & _RECEIVES:
        return True
    queues = _types_of(shape.takes_from, function, arguments)
    if any(kind.__module__ in _QUEUE_MODULES for kind in queues):
        return True
    if shape.names & _WAITS and any(kind in (list, deque) for kind in _types_of(shape.pops_from, function, arguments)):
        return True
    # A helper may take the job. A `Queue` tells us when that happens, which a `SimpleQueue` cannot.
    known = _known_to(function, shape, arguments)
    return any(
        SimpleQueue in _types_of(_shape_of(helper.__code__).takes_from, helper, known)
        for helper in known
        if type(helper) is FunctionType
    )


def _known_to(function: FunctionType, shape: _Shape, arguments: list[object]) -> list[Any]:
    """The objects that the function can reach by name."""
    known = [*arguments[:_MAX_ARGUMENTS], *_variables_of(function).values()]
    return known + _attributes_of(known, shape.names)


def _types_of(names: frozenset[str], function: FunctionType, arguments: list[object]) -> list[type]:
    """The classes, with their bases, of what these variables or attributes may hold in the function."""
    if not names:
        return []
    arguments = arguments[:_MAX_ARGUMENTS]
    variables = _variables_of(function)
    found = [variables[name] for name in names & variables.keys()]
    found += _attributes_of([*arguments, *variables.values()], names)
    code = function.__code__
    if not names.isdisjoint(code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]):
        found += [*arguments, *(function.__defaults__ or ())]
    return [base for value in found for base in type(value).__mro__]


def _variables_of(function: FunctionType) -> dict[str, object]:
    """The globals and the enclosing functions' variables that it uses."""
    code = function.__code__
    variables = {name: function.__globals__[name] for name in code.co_names if name in function.__globals__}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        try:
            variables[name] = cell.cell_contents
        except ValueError:  # not assigned yet
            continue
    return variables


def _attributes_of(owners: list[object], names: Iterable[str]) -> list[object]:
    """The stored attributes, and the methods, that have one of these names."""
    found = []
    for owner in owners:
        if type(owner) in (FunctionType, MethodType, str, int, dict, list):
            continue
        for fields in (stored_fields(owner), *map(vars, type(owner).__mro__[:-1])):
            found += [stored_value(fields[name], owner, fields[name]) for name in names if name in fields]
    return found
