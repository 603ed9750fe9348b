"""Keeps a session with its web request.

Starlette runs a streamed body and background tasks after the endpoint has returned, so they are given its session.
uvicorn can start a request in the context of the one before it, so that context is given none.
"""

import sys
from collections.abc import AsyncGenerator, AsyncIterable, Callable
from types import AsyncGeneratorType
from typing import TYPE_CHECKING, Any, NamedTuple

from agent_otel._api import generators, otel
from agent_otel._api.context_managers import Attachment
from agent_otel._api.scope import Args, Function, Kwargs, Opened
from agent_otel._api.wrapping import Wrapper
from agent_otel._model import limits
from agent_otel._model.session import CONTEXT_KEY
from agent_otel._runtime.guard import guarded
from agent_otel._runtime.lock import run_locked
from agent_otel._runtime.patches import Patches

if TYPE_CHECKING:
    from opentelemetry.context import Context
    from opentelemetry.trace import Tracer


def with_session_of(origin: "Context", context: "Context | None") -> "Context":
    """The context, with the session of another and that session's limits."""
    carried = {key: origin[key] for key in (CONTEXT_KEY, limits.CONTEXT_KEY) if key in origin}
    combined: Context = otel.api().context.Context({**(context or carried), **carried})
    return combined


class _ResumedSession:
    """The `Scope` that makes a session current again, perhaps after its block has ended."""

    kind = ""

    def __init__(self, origin: "Context") -> None:
        self._origin = origin

    def start(self, tracer: "Tracer", outer: "Context", function: object, args: Args, kwargs: Kwargs) -> Opened:
        return None, with_session_of(self._origin, outer)

    def finish(self, state: None, error: BaseException | None, /) -> None:
        pass

    def finish_with(self, state: None, result: object, /) -> None:
        pass


class _Hook(NamedTuple):
    """A method of another library, and what runs in its place."""

    module: str
    owner: str
    method: str
    function: Function


class _Hooks:
    """Our wrappers of these libraries. They wait for a session to open, so that we never import one ourselves."""

    def __init__(self) -> None:
        self._patches = Patches()
        self._waiting: tuple[_Hook, ...] = ()

    def allow(self) -> Callable[[], None]:
        """Returns what removes them."""
        self._patches = Patches()
        self._waiting = _HOOKS
        return self._remove

    def _remove(self) -> None:
        self._waiting = ()
        self._patches.remove_all()

    def add_if_due(self) -> None:
        for hook in self._waiting:
            if hook.module in sys.modules:
                run_locked(self._add, hook)

    def _add(self, hook: _Hook) -> None:
        owner = getattr(sys.modules.get(hook.module), hook.owner, None)
        if hook in self._waiting and hasattr(owner, hook.method) and isinstance(owner, type):
            self._patches.add(owner, hook.method, hook.function)
            self._waiting = tuple(other for other in self._waiting if other is not hook)


def _then(bind: Callable[[Any, "Context"], None]) -> Function:
    """A hook that runs the method and then, inside a session, binds its object to the current context."""

    def hook(method: Function, instance: object, /, *args: object, **kwargs: object) -> object:
        result = method(instance, *args, **kwargs)
        context = otel.api().context.get_current()
        if CONTEXT_KEY in context:
            bind(instance, context)
        return result

    return hook


@guarded
def _bind_body(response: Any, context: "Context") -> None:
    body = vars(response).get("body_iterator")
    if not isinstance(body, AsyncIterable):
        return
    if type(body) is not AsyncGeneratorType:
        body = _iterate(body)
    scope = _ResumedSession(context)
    response.body_iterator = generators.follow(scope, (None, context), body, is_owned=False)


async def _iterate(body: AsyncIterable[object]) -> AsyncGenerator[object, None]:
    async for chunk in body:
        yield chunk


@guarded
def _bind_task(task: Any, context: "Context") -> None:
    task.func = Wrapper(task.func, _ResumedSession(context))


def _outside_session(method: Function, /, *args: object, **kwargs: object) -> object:
    """After a large body, asyncio would read the connection's next requests in the context of this one."""
    contexts = otel.api().context
    if CONTEXT_KEY not in contexts.get_current():
        return method(*args, **kwargs)
    attachment = Attachment(contexts.Context())
    try:
        attachment.enter()
        return method(*args, **kwargs)
    finally:
        attachment.leave(None)


_HOOKS = (
    # Every response calls this as it is made, also sse-starlette's, which skips the constructor of its base.
    _Hook("starlette.responses", "Response", "init_headers", _then(_bind_body)),
    _Hook("starlette.background", "BackgroundTask", "__init__", _then(_bind_task)),
    _Hook("uvicorn.protocols.http.flow_control", "FlowControl", "resume_reading", _outside_session),
)
hooks = _Hooks()
