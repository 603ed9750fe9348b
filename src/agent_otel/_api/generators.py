"""Keeps a span open over what a decorated function returned: a generator, an async generator or a coroutine."""

import opcode
import sys
from collections.abc import AsyncGenerator, Awaitable, Coroutine, Generator
from types import CoroutineType
from typing import TYPE_CHECKING, Any

from agent_otel._api import checkpoints, otel
from agent_otel._api.context_managers import restore
from agent_otel._api.handle import Handle, finish, finish_with

if TYPE_CHECKING:
    from opentelemetry.context import Context


_RETURN_GENERATOR = opcode.opmap["RETURN_GENERATOR"]


class Stream:
    """Makes the span current for each step of the body, and never in the consumer."""

    __slots__ = ("_body", "_context", "_token", "handle")

    def __init__(self, handle: Handle, context: "Context", body: object) -> None:
        self.handle, self._context, self._body = handle, context, body

    def __enter__(self) -> None:
        self._token = otel.api().context.attach(self._context)

    def __exit__(self, *_exception: object) -> None:
        reached = otel.api().context.get_current()  # the body may hold a span of its own open across a yield
        if restore(self._token):
            self._context = reached

    async def await_signals(self) -> None:
        """The call that made an asynchronous body could not wait out a pause."""
        if self.handle._details is not None:
            await checkpoints.await_signals()

    def __del__(self) -> None:
        # A generator that is dropped unread runs none of its code, so only this can end the span.
        if self.handle.span.is_recording():
            finish(self.handle, GeneratorExit())
            if isinstance(self._body, CoroutineType):
                self._body.close()


def is_unstarted(body: object) -> bool:
    frame = getattr(body, "gi_frame", None) or getattr(body, "ag_frame", None) or getattr(body, "cr_frame", None)
    # Before its first step a frame rests at, or just after, the instruction that made the generator.
    if frame is None:
        return False
    return bool(frame.f_lasti <= frame.f_code.co_code[::2].index(_RETURN_GENERATOR) * 2 + 2)


def follow_generator(stream: Stream, body: Generator[Any, Any, Any]) -> Generator[Any, Any, Any]:
    step, argument = body.send, None
    try:
        while True:
            with stream:
                item = step(argument)
            try:
                step, argument = body.send, (yield item)
            except GeneratorExit:
                with stream:
                    body.close()
                raise
            except BaseException as thrown:
                step, argument = body.throw, thrown
    except StopIteration as stop:
        finish_with(stream.handle, stop.value)
        return stop.value
    except BaseException as error:
        finish(stream.handle, error)
        raise
    finally:
        del argument  # a thrown exception refers back to this frame


async def follow_async_generator(stream: Stream, body: AsyncGenerator[Any, Any]) -> AsyncGenerator[Any, Any]:
    try:
        await stream.await_signals()
        step = _first_step(body)
        while True:
            with stream:
                item = await step
            try:
                step = body.asend((yield item))
            except GeneratorExit:
                with stream:
                    await body.aclose()
                raise
            except BaseException as thrown:
                step = body.athrow(thrown)
    except StopAsyncIteration:
        finish(stream.handle, None)
    except BaseException as error:
        finish(stream.handle, error)
        raise


def _first_step(body: AsyncGenerator[Any, Any]) -> Awaitable[Any]:
    """Hide the body from the event loop. It would close both body and wrapper, at once, and log the clash."""
    hooks = sys.get_asyncgen_hooks()
    sys.set_asyncgen_hooks(firstiter=None, finalizer=lambda _body: None)
    try:
        return body.asend(None)
    finally:
        sys.set_asyncgen_hooks(*hooks)


async def follow_coroutine(stream: Stream, body: Coroutine[Any, Any, Any]) -> Any:
    try:
        await stream.await_signals()
        with stream:
            result = await body
    except BaseException as error:
        body.close()  # if it never started
        finish(stream.handle, error)
        raise
    finish_with(stream.handle, result)
    return result
