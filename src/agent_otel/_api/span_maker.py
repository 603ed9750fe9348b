"""The object behind each decorator and context manager that makes a span."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, TypeVar, cast

from agent_otel._api import checkpoints, otel, targets
from agent_otel._api.context_managers import Block, Close
from agent_otel._api.handle import IDLE, Handle, finish, finish_with
from agent_otel._api.scope import Args, Kwargs, Opened
from agent_otel._model import values
from agent_otel._model.interruptions import reraise_interruption
from agent_otel._model.operation import Details
from agent_otel._model.session import CONTEXT_KEY, SessionContext
from agent_otel._runtime import active
from agent_otel._runtime.guard import report_bug

if TYPE_CHECKING:
    from opentelemetry.context import Context
    from opentelemetry.trace import Tracer


F = TypeVar("F")  # what is decorated; a framework's tool object need not be callable
T = TypeVar("T")

_NO_CALL = object()  # in place of the function, for a `with` block


class Blueprint(NamedTuple):
    """All that is known of a span before it starts."""

    span_name: str
    attributes: Mapping[str, values.Attribute]
    kind: str = ""  # empty for a plain span
    new_details: Callable[[], Details] | None = None  # None for a plain span


class SpanScope:
    """The `Scope` that makes one span for each call."""

    __slots__ = ("_blueprint", "_signature", "kind")

    finish = staticmethod(finish)
    finish_with = staticmethod(finish_with)

    def __init__(self, blueprint: Blueprint) -> None:
        self._blueprint = blueprint
        self._signature: tuple[inspect.Signature, int] | None = None
        self.kind = blueprint.kind

    def __reduce__(self) -> tuple[Any, ...]:
        return SpanScope, (self._blueprint,)

    def start(self, tracer: "Tracer", outer: "Context", function: object, args: Args, kwargs: Kwargs) -> Opened | None:
        try:
            api = otel.api()
            runtime = active.runtime
            span_name, attributes, kind, new_details = self._blueprint
            if runtime is None:  # otherwise the span processor adds the session's attributes
                session_context = api.context.get_value(CONTEXT_KEY, outer)
                if isinstance(session_context, SessionContext):
                    attributes = {**session_context.attributes, **attributes}
            details = None
            if runtime is not None and new_details is not None:
                details = new_details()
                if wanted := runtime.wanted_content:
                    wants_messages = (kind, "messages") in wanted
                    details.wants_input = wants_messages or (kind, "input") in wanted
                    details.wants_output = wants_messages or (kind, "output") in wanted
                    if details.wants_input and function is not _NO_CALL:
                        details.input = self._input(function, args, kwargs)
                    if kind == "tool" and runtime.checks_repeats:
                        runtime.expect_tool_call(details)
            span_kind = api.internal
            if kind == "model":
                span_kind = api.client
            span = tracer.start_span(span_name, None, span_kind, attributes)
            if runtime is not None and details is not None:
                runtime.begin(span, details)
            return Handle(span, details, kind == "tool"), api.trace.set_span_in_context(span, outer)
        except Exception as error:  # not `guarded`, which would cost each call another frame
            report_bug(SpanScope.start, error)
            return None

    def _input(self, function: Any, args: Args, kwargs: Kwargs) -> values.Json:
        """A copy of the call's arguments by name, without a method's `self` or `cls`."""
        if function is None:
            return values.snapshot(kwargs, is_uninvited=True)
        try:
            if self._signature is None:
                self._signature = _signature_without_receiver(function, args)
            signature, skipped = self._signature
            args = args[skipped:]
            arguments = signature.bind(*args, **kwargs).arguments
        except Exception as error:  # a built-in with no signature, or a call that is about to fail
            reraise_interruption(error)
            arguments = {"args": args, **kwargs}
        return values.snapshot(arguments, is_uninvited=True)


def _signature_without_receiver(function: Any, args: Args) -> tuple[inspect.Signature, int]:
    """The signature less a leading `self` or `cls`, and how many arguments that leaves out."""
    signature = inspect.signature(function)
    parameters = list(signature.parameters.values())
    if parameters and args:
        first = parameters[0].name
        if first == "self" or (first == "cls" and isinstance(args[0], type)):
            return signature.replace(parameters=parameters[1:]), 1
    return signature, 0


class SpanMaker(Block[T], Generic[T]):
    """A decorator, and a context manager for `with` and `async with`."""

    def __init__(
        self, name: object, blueprint_for: Callable[[str], Blueprint], value_of: Callable[[Handle], T]
    ) -> None:
        super().__init__()
        self._name = name
        self._blueprint_for = blueprint_for
        self._value_of = value_of  # what `as` receives

    def _open(self) -> "tuple[T, tuple[Context, Close] | None]":
        if (tracer := otel.active_tracer()) is None:
            return self._value_of(IDLE), None
        scope = SpanScope(self._blueprint_for(values.optional_text(self._name) or "unnamed"))
        if active.gate is not None and scope.kind:
            checkpoints.take_signals()
        if (opened := scope.start(tracer, otel.api().context.get_current(), _NO_CALL, (), {})) is None:
            return self._value_of(IDLE), None
        handle, context = opened
        return self._value_of(handle), (context, functools.partial(finish, handle))

    async def __aenter__(self) -> T:
        if active.gate is not None and self._blueprint_for("").kind:
            await checkpoints.await_signals()
        return self.__enter__()

    def __call__(self, target: F, /) -> F:
        return cast(F, targets.decorate(target, self._scope_for))

    def _scope_for(self, own_name: str) -> SpanScope:
        return SpanScope(self._blueprint_for(values.optional_text(self._name) or values.text(own_name)))
