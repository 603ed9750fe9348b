"""Runs one call of a decorated function inside its scope. This is the hot path of every decorator."""

import contextlib
import functools
import inspect
from collections.abc import AsyncGenerator, Callable, Generator
from types import GeneratorType
from typing import TYPE_CHECKING, Any

from agent_otel._api import checkpoints, generators, otel
from agent_otel._api.context_managers import Attachment, Block, Close
from agent_otel._api.scope import Args, Function, Kwargs, Scope
from agent_otel._runtime import active

if TYPE_CHECKING:
    from opentelemetry.context import Context
    from opentelemetry.trace import Tracer


def wrapper_for(scope: Scope, function: Function) -> Callable[[Function, object, Args, Kwargs], Any]:
    """The function that `wrapt` calls in place of `function`."""
    is_coroutine_function = inspect.iscoroutinefunction(function)
    is_generator_function = inspect.isgeneratorfunction(function) or inspect.isasyncgenfunction(function)
    is_operation = bool(scope.kind)

    def call(wrapped: Function, _instance: object, args: Args, kwargs: Kwargs) -> Any:
        tracer = otel.active_tracer()
        if tracer is None:
            return wrapped(*args, **kwargs)
        if is_coroutine_function:
            return generators.named_like(wrapped, call_when_awaited(tracer, wrapped, args, kwargs))
        if is_generator_function and _caller_is_contextlib():
            return _around_block(_CallBlock(scope, wrapped, args, kwargs), wrapped(*args, **kwargs))
        if active.gate is not None and is_operation:
            checkpoints.take_signals()
        contexts = otel.api().context
        outer = contexts.get_current()
        opened = scope.start(tracer, outer, wrapped, args, kwargs)
        if opened is None:
            return wrapped(*args, **kwargs)
        state, context = opened
        # No `finally`: a signal handler's exception can surface in our own lines too, and would cut it short.
        try:
            contexts.attach(context)
            result = wrapped(*args, **kwargs)
            contexts.attach(outer)
            if id(type(result)) not in generators.FOLLOWERS:
                scope.finish_with(state, result)
                return result
            if is_generator_function:
                return generators.follow(scope, opened, result, is_owned=True)
            return generators.finish_or_follow(scope, opened, result, wrapped, args, kwargs)
        except BaseException as error:
            try:
                scope.finish(state, error)
            finally:
                contexts.attach(outer)
            raise

    async def call_when_awaited(tracer: "Tracer", wrapped: Function, args: Args, kwargs: Kwargs) -> Any:
        if active.gate is not None and is_operation:
            await checkpoints.await_signals()
        opened = scope.start(tracer, otel.api().context.get_current(), wrapped, args, kwargs)
        if opened is None:
            return await wrapped(*args, **kwargs)
        state, context = opened
        attachment = Attachment(context)
        try:
            attachment.enter()
            result = await wrapped(*args, **kwargs)
            attachment.leave(None)
            return generators.finish_awaited(scope, opened, result, wrapped, args, kwargs)
        except BaseException as error:
            try:
                scope.finish(state, error)
            finally:
                attachment.leave(error)
            raise

    return call


def _caller_is_contextlib() -> bool:
    """Whether the generator that is being made is the body of a `@contextmanager` or `@asynccontextmanager`."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith((__name__, "wrapt")):
        frame = frame.f_back
    return frame is not None and frame.f_globals is vars(contextlib) and frame.f_code.co_name == "__init__"


class _CallBlock(Block[None]):
    """The scope of one call of a context manager. Unlike a generator's, it stays current over the `yield`."""

    def __init__(self, scope: Scope, function: Function, args: Args, kwargs: Kwargs) -> None:
        super().__init__()
        self._scope = scope
        self._may_open_session = not scope.kind
        self._call = (function, args, kwargs)

    def _open(self) -> "tuple[None, tuple[Context, Close] | None]":
        if (tracer := otel.active_tracer()) is None:
            return None, None
        if self._scope.kind:
            checkpoints.take_signals()
        if (opened := self._scope.start(tracer, otel.api().context.get_current(), *self._call)) is None:
            return None, None
        state, context = opened
        return None, (context, functools.partial(self._scope.finish, state))

    async def __aenter__(self) -> None:
        if self._scope.kind:
            await checkpoints.await_signals()
        self.__enter__()


def _around_block(block: _CallBlock, body: Any) -> Any:
    if type(body) is GeneratorType:
        return _around_sync_block(block, body)
    return _around_async_block(block, body)


def _around_sync_block(block: _CallBlock, body: Generator[Any, Any, Any]) -> Generator[Any, Any, Any]:
    with block:
        return (yield from body)


async def _around_async_block(block: _CallBlock, body: AsyncGenerator[Any, Any]) -> AsyncGenerator[Any, Any]:
    async with block, contextlib.asynccontextmanager(lambda: body)() as value:
        yield value
