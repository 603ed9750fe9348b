"""The object behind each decorator and context manager that makes a span."""

import functools
import inspect
import sys
from collections.abc import Callable, Mapping
from types import AsyncGeneratorType, CoroutineType, GeneratorType
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, TypeVar, cast

from agent_otel._api import checkpoints, generators, otel
from agent_otel._api.context_managers import Attachment, Block, restore
from agent_otel._api.handle import IDLE, Handle, finish, finish_with
from agent_otel._api.wrapping import Wrapper
from agent_otel._model import values
from agent_otel._model.operation import Details
from agent_otel._model.session import CONTEXT_KEY, SessionContext
from agent_otel._runtime import active
from agent_otel._runtime.guard import report_bug

if TYPE_CHECKING:
    from opentelemetry.context import Context
    from opentelemetry.trace import Tracer


F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")

_FOLLOWERS: dict[type, Callable[[generators.Stream, Any], Any]] = {
    GeneratorType: generators.follow_generator,
    AsyncGeneratorType: generators.follow_async_generator,
    CoroutineType: generators.follow_coroutine,
}


class Blueprint(NamedTuple):
    span_name: str
    attributes: Mapping[str, values.Attribute]
    kind: str = ""
    new_details: Callable[[], Details] | None = None  # None for a plain span


def _start(tracer: "Tracer", blueprint: Blueprint, input: values.Json = None) -> "tuple[Handle, Context] | None":
    try:
        api, configured, (span_name, attributes, kind, new_details) = otel.api(), active.runtime, blueprint
        if configured is None and isinstance(session_context := api.context.get_value(CONTEXT_KEY), SessionContext):
            attributes = {**session_context.attributes, **attributes}  # otherwise the span processor's job
        span = tracer.start_span(span_name, None, api.client if kind == "model" else api.internal, attributes)
        details = None
        if configured is not None and new_details is not None:
            details = new_details()
            if wanted := configured.wanted_content:
                details.input = input
                details.wants_input, details.wants_output = (kind, "input") in wanted, (kind, "output") in wanted
            configured.begin(span, details)
        return Handle(span, details), api.trace.set_span_in_context(span)
    except Exception as error:  # not `guarded`, which would cost each call another frame
        report_bug(_start, error)
        return None


class SpanMaker(Block[T], Generic[T]):
    """A decorator, and a context manager for `with` and `async with`."""

    def __init__(self, name: object, design: Callable[[str], Blueprint], gives: Callable[[Handle], T]) -> None:
        super().__init__()
        self._name, self._design, self._gives = name, design, gives

    def _open(self) -> "tuple[T, Context | None, Callable[[BaseException | None], object] | None]":
        if (tracer := otel.active_tracer()) is None:
            return self._gives(IDLE), None, None
        blueprint = self._design(values.optional_text(self._name) or "unnamed")
        if active.gate is not None and blueprint.kind:
            checkpoints.take_signals()
        if (started := _start(tracer, blueprint)) is None:
            return self._gives(IDLE), None, None
        handle, context = started
        return self._gives(handle), context, functools.partial(finish, handle)

    async def __aenter__(self) -> T:
        if active.gate is not None and self._design("").kind:
            await checkpoints.await_signals()
        return self.__enter__()

    def __call__(self, function: F, /) -> F:
        descriptor: object = function
        if isinstance(descriptor, property):
            return cast(F, descriptor.getter(self(descriptor.fget)) if descriptor.fget else descriptor)
        if isinstance(descriptor, functools.cached_property):
            return cast(F, functools.cached_property(self(descriptor.func)))
        name = values.optional_text(self._name) or _name_of(function)
        return cast(F, Wrapper(function, _wrapper(self._design(name), function)))


def _name_of(function: object) -> str:
    while isinstance(function, functools.partial):
        function = function.func
    return values.text(getattr(function, "__name__", type(function).__name__))


def _wrapper(blueprint: Blueprint, function: Callable[..., Any]) -> Callable[..., Any]:
    is_coroutine_function = inspect.iscoroutinefunction(getattr(function, "__func__", function))
    arguments = _Arguments()

    def start(tracer: "Tracer", wrapped: Any, args: Any, kwargs: Any) -> "tuple[Handle, Context] | None":
        configured = active.runtime
        wanted = configured is not None and (blueprint.kind, "input") in configured.wanted_content
        return _start(tracer, blueprint, arguments.by_name(wrapped, args, kwargs) if wanted else None)

    def call(wrapped: Any, _instance: object, args: Any, kwargs: Any) -> Any:
        tracer = otel.active_tracer()
        if tracer is None:
            return wrapped(*args, **kwargs)
        if is_coroutine_function:
            return _named_like(wrapped, call_when_awaited(tracer, wrapped, args, kwargs))
        if active.gate is not None and blueprint.kind:
            checkpoints.take_signals()
        started = start(tracer, wrapped, args, kwargs)
        if started is None:
            return wrapped(*args, **kwargs)
        handle, context = started
        token = otel.api().context.attach(context)
        try:
            result = wrapped(*args, **kwargs)
        except BaseException as error:
            finish(handle, error)
            raise
        finally:
            restore(token)
        if (follow := _FOLLOWERS.get(type(result))) is not None:
            # One that the application also holds, or has started, is not ours to drive and close.
            unshared = object()
            if sys.getrefcount(result) <= sys.getrefcount(unshared) and generators.is_unstarted(result):
                return _named_like(result, follow(generators.Stream(handle, context, result), result))
        finish_with(handle, result)
        return result

    async def call_when_awaited(tracer: "Tracer", wrapped: Any, args: Any, kwargs: Any) -> Any:
        if active.gate is not None and blueprint.kind:
            await checkpoints.await_signals()
        started = start(tracer, wrapped, args, kwargs)
        if started is None:
            return await wrapped(*args, **kwargs)
        handle, context = started
        attachment = Attachment(context)
        try:
            result = await wrapped(*args, **kwargs)
        except BaseException as error:
            finish(handle, error)
            attachment.leave(error)
            raise
        finish_with(handle, result)
        attachment.leave(None)
        return result

    return call


def _named_like(original: object, made: Any) -> Any:
    """So that a task's repr, or a "never awaited" warning, names the application's function."""
    made.__name__ = getattr(original, "__name__", made.__name__)
    made.__qualname__ = getattr(original, "__qualname__", made.__qualname__)
    return made


class _Arguments:
    def __init__(self) -> None:
        self._signature: inspect.Signature | None = None

    def by_name(self, wrapped: Any, args: tuple[object, ...], kwargs: dict[str, object]) -> values.Json:
        try:
            self._signature = self._signature or inspect.signature(wrapped)
            return values.snapshot(self._signature.bind(*args, **kwargs).arguments, is_uninvited=True)
        except Exception:  # a built-in with no signature, or a call that is about to fail
            return values.snapshot({"args": args, **kwargs}, is_uninvited=True)
