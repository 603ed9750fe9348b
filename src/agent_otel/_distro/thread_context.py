"""Decides which context a thread works in, so that no job is billed to the request that happened to start its thread.

A one-off thread has its starter's context, a pool's job has its submitter's, and a worker has none. The exception is a
worker whose `Queue` only its starter's request has fed.
"""

import contextlib
import functools
import os
import queue
import sys
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import wrapt
from opentelemetry.context import Context, attach, detach, get_current
from opentelemetry.trace import get_current_span

from agent_otel._compat.threads import forget_instrumentors_context
from agent_otel._distro.worker_threads import is_worker
from agent_otel._model.session import CONTEXT_KEY
from agent_otel._runtime.guard import guarded

Function = Callable[..., Any]

_NOBODY = Context()
_SEVERAL = object()
_FEEDER = "_agent_otel_feeder"  # on a `Queue`: the request that fed it first, or `_SEVERAL` once another session has
_SPANS_TRACES = "_agent_otel_spans_traces"  # on a `Queue` that one session has fed from several traces
_POOL_METHODS = ("apply_async", "map", "map_async", "starmap", "starmap_async", "imap", "imap_unordered")
_POOL_FUNCTIONS = ("func", "callback", "error_callback")
_POOL_POSITIONS = (0, 3, 4)  # of those, in each method that has them


class _Request(NamedTuple):
    """Whom a context's work is for."""

    session: object
    trace_id: object


class _Origin(NamedTuple):
    """Where a thread was started."""

    request: _Request
    context: Context
    session_alone: Context


class _ThisThread(threading.local):
    """The origin of the current thread, if it was started inside a span or a session."""

    origin: _Origin | None = None


_this_thread = _ThisThread()


def carry_context() -> Callable[[], None]:
    """Put the hooks in place, unless the `threading` instrumentation is disabled. Returns what removes them."""
    hooks = _Hooks()
    disabled = {name.strip() for name in os.environ.get("OTEL_PYTHON_DISABLED_INSTRUMENTATIONS", "").split(",")}
    if disabled.isdisjoint(("threading", "*")):
        hooks.add_all()
    return hooks.remove_all


class _Hooks:
    """Our wrappers of the standard library's methods. One that cannot be removed passes every call through."""

    def __init__(self) -> None:
        self._added: list[tuple[type, str, Function, Function | None]] = []  # ours, and what the class had before
        self._is_on = True
        self._awaits_pools = threading.Lock()  # taken for good by whoever wraps `ThreadPool`

    def add_all(self) -> None:
        self._add(threading.Thread, "start", self._start)
        self._add(queue.Queue, "put", _put)
        self._add(queue.Queue, "get", _get)
        self._add_to_pools()

    def _add_to_pools(self) -> None:
        """Only once the application has imported them. A new pool starts threads before it takes a job."""
        pool = getattr(sys.modules.get("multiprocessing.pool"), "ThreadPool", None)
        if pool is not None and self._awaits_pools.acquire(blocking=False):
            for name in _POOL_METHODS:
                self._add(pool, name, _submit)

    def _add(self, owner: type, name: str, hook: Function) -> None:
        original = getattr(owner, name)

        @functools.wraps(original)
        def wrapper(instance: object, /, *args: Any, **kwargs: Any) -> Any:
            method = original.__get__(instance)
            if self._is_on:
                return hook(method, instance, args, kwargs)
            return method(*args, **kwargs)

        own = vars(owner).get(name)
        with contextlib.suppress(TypeError):  # a class that is written in C, as the `Queue` that gevent puts in place
            setattr(owner, name, wrapper)
            self._added.append((owner, name, wrapper, own))

    def remove_all(self) -> None:
        self._is_on = False
        for owner, name, wrapper, original in self._added:
            outer: Any = vars(owner).get(name)
            if outer is wrapper and original is None:
                delattr(owner, name)
            elif outer is wrapper:
                setattr(owner, name, original)
            while isinstance(outer, wrapt.FunctionWrapper) and original is not None:  # as an instrumentor's is
                if outer.__wrapped__ is wrapper:
                    outer.__wrapped__ = original
                outer = outer.__wrapped__

    def _start(self, start: Function, thread: threading.Thread, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        guarded(self._add_to_pools)()
        restore = _prepare(thread)
        try:
            return start(*args, **kwargs)
        except RuntimeError:  # it will not run
            if restore is not None:
                restore()
            raise


@guarded
def _prepare(thread: threading.Thread) -> Callable[[], None] | None:
    """Make the thread choose its context as it begins. Returns what takes that back."""
    context = get_current()
    if not context or thread.ident is not None:
        return None
    request = _request_of(context)
    origin = _Origin(request, context, Context({CONTEXT_KEY: request.session}))
    first_context = context
    if is_worker(thread):
        first_context = _NOBODY
    fields = vars(thread)
    own_run = fields.get("run")
    run = thread.run

    def restore() -> None:
        fields.pop("run", None)  # or the thread would refer to itself, and outlive its last user
        if own_run is not None:
            fields["run"] = own_run

    def run_in_context() -> None:
        restore()
        forget_instrumentors_context(thread)
        _this_thread.origin = origin
        token = attach(first_context)  # also over the copy that a thread may inherit since Python 3.14
        try:
            run()
        finally:
            detach(token)
            _this_thread.origin = None

    fields["run"] = run_in_context
    return restore


def _request_of(context: Context) -> _Request:
    return _Request(context.get(CONTEXT_KEY), get_current_span(context).get_span_context().trace_id)


def _put(put: Function, jobs: "queue.Queue[Any]", args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    _note_feeder(jobs)  # before a worker can take the item
    return put(*args, **kwargs)


@guarded
def _note_feeder(jobs: "queue.Queue[Any]") -> None:
    fields = vars(jobs)
    if _FEEDER in fields and fields[_FEEDER].session is _SEVERAL:
        return
    request = _request_of(get_current())
    feeder = fields.setdefault(_FEEDER, request)
    if feeder.session != request.session:
        fields[_FEEDER] = _Request(_SEVERAL, _SEVERAL)
    elif feeder.trace_id != request.trace_id:
        fields[_SPANS_TRACES] = True


def _get(get: Function, jobs: "queue.Queue[Any]", args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    item = get(*args, **kwargs)
    if _this_thread.origin is not None:
        _begin_job(jobs, _this_thread.origin)
    return item


@guarded
def _begin_job(jobs: "queue.Queue[Any]", origin: _Origin) -> None:
    """Keep as much of the thread's origin as is sure to hold for the item that it has taken."""
    current = get_current()
    if current is not origin.context and current is not origin.session_alone and current is not _NOBODY:
        return  # it is inside a span or a session of its own
    if isinstance(jobs, queue.LifoQueue):
        return  # connection pools are made of these
    feeder = vars(jobs).get(_FEEDER)
    context = _NOBODY
    if feeder == origin.request and _SPANS_TRACES not in vars(jobs):
        context = origin.context
    elif feeder is not None and feeder.session == origin.request.session:
        context = origin.session_alone
    if context is not current:
        attach(context)


def _submit(submit: Function, pool: object, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    context = get_current()
    positional = [_within(context, given) if index in _POOL_POSITIONS else given for index, given in enumerate(args)]
    named = {name: _within(context, given) if name in _POOL_FUNCTIONS else given for name, given in kwargs.items()}
    return submit(*positional, **named)


def _within(context: Context, function: Any) -> Any:
    if not callable(function):
        return function

    def call(*args: Any, **kwargs: Any) -> Any:
        token = attach(context)
        try:
            return function(*args, **kwargs)
        finally:
            detach(token)

    return call
