"""Keeps a scope open over the body that a decorated function returned: a generator, async generator or coroutine.

The caller gets a *follower*: an object of the same type, which drives the body and ends the scope after it.
"""

import contextlib
import inspect
import sys
import time
import weakref
from collections.abc import AsyncGenerator, Awaitable, Callable, Coroutine, Generator
from types import AsyncGeneratorType, CoroutineType, GeneratorType
from typing import Any

from agent_otel._api import checkpoints, otel
from agent_otel._api.context_managers import Attachment
from agent_otel._api.scope import Args, Function, Kwargs, Opened, Scope
from agent_otel._model import keys


class _Stream:
    """A body, and the scope that is open over it."""

    __slots__ = ("body", "context", "follower", "is_owned", "scope", "state")

    follower: "weakref.ref[Any]"

    def __init__(self, scope: Scope, opened: Opened, body: Any, is_owned: bool) -> None:
        self.scope = scope
        self.state, self.context = opened
        self.body = body
        self.is_owned = is_owned  # whether it is certain that nothing else refers to the body

    def mark_started(self) -> None:
        """From here on the follower's own code ends the scope, so no finalizer is needed."""
        self.__class__ = _Stream

    def may_close_body(self) -> bool:
        """False where the follower was only dropped, and the application might still read the body itself."""
        return self.is_owned or self.follower() is not None

    def step(self, advance: Function, *args: object) -> Any:
        """Run the body to its next `yield`. The scope is current there, and never in the consumer."""
        contexts = otel.api().context
        outer = contexts.get_current()
        try:
            try:
                contexts.attach(self.context)
                item = advance(*args)
                self.context = contexts.get_current()  # the body may hold a span of its own open across a yield
            finally:
                contexts.attach(outer)
        except BaseException:  # perhaps a signal handler's, which has cut the line above short
            contexts.attach(outer)
            raise
        return item

    async def async_step(self, advance: Awaitable[Any]) -> Any:
        attachment = Attachment(self.context)
        try:
            attachment.enter()
            item = await advance
            self.context = otel.api().context.get_current()
            attachment.leave(None)
        except BaseException as error:
            attachment.leave(error)
            raise
        return item

    def note_first_item(self) -> None:
        """For a model call, whose state is a `Handle`: its first item is its first token."""
        if start_ns := getattr(self.state.span, "start_time", None):
            self.state.set_attribute(keys.FIRST_CHUNK, (time.time_ns() - start_ns) / 1e9)

    async def await_signals(self) -> None:
        """Wait out a pause, which the plain call that made an asynchronous body could not do."""
        if self.scope.kind:
            await checkpoints.await_signals()


class _UnstartedStream(_Stream):
    """A stream before its first step. A follower that is dropped then runs no code, so a finalizer must end it.

    Only this state has one, because Python discards an exception that a signal handler raises inside a finalizer.
    """

    __slots__ = ()

    def __del__(self) -> None:
        self.scope.finish(self.state, GeneratorExit())
        if type(self.body) is CoroutineType:
            self.body.close()  # the follower has already warned that it was never awaited


def follow(scope: Scope, opened: Opened, body: Any, is_owned: bool) -> Any:
    """The follower of a body whose type is in `FOLLOWERS`."""
    stream = _Stream(scope, opened, body, is_owned)
    stream.__class__ = _UnstartedStream  # only now, so that its finalizer never finds it half made
    follower = FOLLOWERS[id(type(body))](stream)
    stream.follower = weakref.ref(follower)
    return named_like(body, follower)


def named_like(original: object, made: Any) -> Any:
    """Rename a follower, so that a task's repr or a "never awaited" warning names the application's function."""
    made.__name__ = getattr(original, "__name__", made.__name__)
    made.__qualname__ = getattr(original, "__qualname__", made.__qualname__)
    return made


def finish_or_follow(scope: Scope, opened: Opened, result: Any, function: object, args: Args, kwargs: Kwargs) -> Any:
    """End the scope with a result that may be a stream. One that is started or held elsewhere is left alone."""
    if id(type(result)) in FOLLOWERS and _is_unstarted(result) and not _is_held(result, function, args, kwargs):
        return follow(scope, opened, result, is_owned=False)
    scope.finish_with(opened[0], result)
    return result


def finish_awaited(scope: Scope, opened: Opened, result: Any, function: object, args: Args, kwargs: Kwargs) -> Any:
    """The same for an awaited result. A coroutine there is work for later, and no part of this call."""
    if type(result) is GeneratorType or type(result) is AsyncGeneratorType:
        return finish_or_follow(scope, opened, result, function, args, kwargs)
    scope.finish_with(opened[0], result)
    return result


def _is_unstarted(body: Any) -> bool:
    if type(body) is GeneratorType:
        return inspect.getgeneratorstate(body) == inspect.GEN_CREATED
    if type(body) is CoroutineType:
        return inspect.getcoroutinestate(body) == inspect.CORO_CREATED
    if sys.version_info >= (3, 12):
        return inspect.getasyncgenstate(body) == inspect.AGEN_CREATED
    return body.ag_frame is not None and body.ag_frame.f_lineno == body.ag_code.co_firstlineno


def _is_held(body: object, function: object, args: Args, kwargs: Kwargs) -> bool:
    """Whether the body is an argument, an attribute of `self`, or a variable that the function names.

    Python has no public way to find every reference. So a follower never closes such a body unless it is told to.
    """
    nearby = [*args, *kwargs.values()]
    if inspect.ismethod(function):
        args = (function.__self__,)
        function = function.__func__
    if args:
        with contextlib.suppress(AttributeError):
            nearby += object.__getattribute__(args[0], "__dict__").values()  # runs no `__getattr__` of the application
    if inspect.isfunction(function):
        nearby += map(function.__globals__.get, function.__code__.co_names)
        for cell in function.__closure__ or ():
            with contextlib.suppress(ValueError):  # the variable has no value yet
                nearby.append(cell.cell_contents)
    return id(body) in map(id, nearby)


def _follow_generator(stream: _Stream) -> Generator[Any, Any, Any]:
    argument = None
    try:
        stream.mark_started()
        advance: Function = GeneratorType.send
        awaits_token = stream.scope.kind == "model"
        while True:
            item = stream.step(advance, stream.body, argument)
            if awaits_token:
                awaits_token = False
                stream.note_first_item()
            try:
                argument = yield item
                advance = GeneratorType.send
            except GeneratorExit:
                if stream.may_close_body():
                    stream.step(stream.body.close)
                else:
                    stream.step(delattr, stream, "body")  # Python closes it if that was the last reference
                raise
            except BaseException as thrown:
                argument = thrown
                advance = GeneratorType.throw
    except StopIteration as stop:
        stream.scope.finish_with(stream.state, stop.value)
        return stop.value
    except BaseException as error:
        stream.scope.finish(stream.state, error)
        raise
    finally:
        del argument  # a thrown exception refers back to this frame


async def _follow_async_generator(stream: _Stream) -> AsyncGenerator[Any, Any]:
    try:
        stream.mark_started()
        await stream.await_signals()
        advance = _first_step(stream)
        awaits_token = stream.scope.kind == "model"
        while True:
            item = await stream.async_step(advance)
            if awaits_token:
                awaits_token = False
                stream.note_first_item()
            try:
                sent = yield item
                advance = stream.body.asend(sent)
            except GeneratorExit:
                if stream.may_close_body():
                    await stream.async_step(stream.body.aclose())
                raise
            except BaseException as thrown:
                advance = stream.body.athrow(thrown)
    except StopAsyncIteration:
        stream.scope.finish(stream.state, None)
    except BaseException as error:
        stream.scope.finish(stream.state, error)
        raise


def _first_step(stream: _Stream) -> Awaitable[Any]:
    """Start the body unknown to the event loop, which would close it and its follower at once and log the clash."""
    body: AsyncGenerator[Any, Any] = stream.body
    hooks = sys.get_asyncgen_hooks()
    finalizer: Function | None = hooks.finalizer
    if stream.is_owned:
        finalizer = id  # does nothing: the follower closes it
    try:
        sys.set_asyncgen_hooks(firstiter=None, finalizer=finalizer)
        return body.asend(None)
    finally:
        sys.set_asyncgen_hooks(*hooks)


async def _follow_coroutine(stream: _Stream) -> Any:
    body: Coroutine[Any, Any, Any] = stream.body
    try:
        stream.mark_started()
        await stream.await_signals()
        result = await stream.async_step(body)
        return finish_awaited(stream.scope, (stream.state, stream.context), result, None, (), {})
    except BaseException as error:
        body.close()  # in case it never started
        stream.scope.finish(stream.state, error)
        raise


# By the id of the type: to hash the class of a result would run its metaclass, which may raise.
FOLLOWERS: dict[int, Callable[[_Stream], Any]] = {
    id(GeneratorType): _follow_generator,
    id(AsyncGeneratorType): _follow_async_generator,
    id(CoroutineType): _follow_coroutine,
}
