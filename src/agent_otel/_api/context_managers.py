"""The base of our context managers: makes a context current and leaves it again, possibly from another task."""

from collections.abc import Callable
from types import TracebackType
from typing import TYPE_CHECKING, Generic, TypeVar

from agent_otel._api.otel import api
from agent_otel._model.session import CONTEXT_KEY, NO_SESSION, innermost
from agent_otel._runtime import log

if TYPE_CHECKING:
    from contextvars import Token

    from opentelemetry.context import Context

T = TypeVar("T")
Close = Callable[[BaseException | None], object]

_LOST_SESSION = (
    "a session() was no longer current at the end of its block, so work after a `yield` in it had no tenant. "
    "In FastAPI, open it in a middleware, or in the endpoint around the StreamingResponse. "
    'A dependency must be `async def`, and needs FastAPI(telemetry={"operation_spans": False})'
)


class Attachment:
    """One period in which a context is current. It may be left from another task than the one that entered it."""

    __slots__ = ("_context", "_previous", "_token")

    def __init__(self, context: "Context") -> None:
        self._context = context
        self._previous = api().context.get_current()
        self._token: Token[Context] | None = None

    def enter(self) -> None:
        """Call this inside the `try` that leaves: a signal handler's exception can surface at any line."""
        self._token = api().context.attach(self._context)

    def is_current(self) -> bool:
        return api().context.get_current() is self._context

    def leave(self, error: BaseException | None) -> None:
        """Make the previous context current again. Calling this twice does no harm."""
        # A dropped generator is closed at some later moment, in a context that has nothing to do with it.
        if isinstance(error, GeneratorExit) and not self.is_current():
            return
        if self._token is not None:
            try:
                self._token.var.reset(self._token)  # `context.detach` would log the errors below
                return
            except (ValueError, RuntimeError):  # the token belongs to another task, or has been used
                pass
        if self.is_current():
            api().context.attach(self._previous)

    def has_lost_session(self) -> bool:
        """Whether this period opened a session, which is gone before its end. One that is hidden is not gone."""
        before, during, now = (
            innermost(context.get(CONTEXT_KEY), NO_SESSION).session
            for context in (self._previous, self._context, api().context.get_current())
        )
        return during not in (before, now) and now in (before, NO_SESSION.session)


_Entry = tuple[Attachment, Close]


class Block(Generic[T]):
    """A context manager for `with` and `async with`. It may be entered again, and by many threads or tasks at once."""

    _may_open_session = False

    def __init__(self) -> None:
        self._entries: list[_Entry] = []

    def _open(self) -> "tuple[T, tuple[Context, Close] | None]":
        """What `as` receives. Then, unless tracing is off, the block's context and what to call when it ends."""
        raise NotImplementedError

    def __enter__(self) -> T:
        value, opened = self._open()
        if opened is None:
            return value
        context, close = opened
        attachment = Attachment(context)
        entry = (attachment, close)
        try:
            self._entries.append(entry)
            attachment.enter()
        except BaseException as interruption:  # `__exit__` will not be called
            self._entries.remove(entry)
            attachment.leave(interruption)
            close(interruption)
            raise
        return value

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        entries = self._entries[::-1]
        if not entries:
            return
        entry = entries[0]
        if len(entries) > 1:
            entry = next((candidate for candidate in entries if candidate[0].is_current()), entry)
        attachment, close = entry
        try:
            self._entries.remove(entry)
            close(error)
            if self._may_open_session and not isinstance(error, GeneratorExit) and attachment.has_lost_session():
                log.once.warn(_LOST_SESSION, _LOST_SESSION)
            attachment.leave(error)
        except BaseException:  # a signal handler's
            attachment.leave(error)
            raise

    async def __aenter__(self) -> T:
        return self.__enter__()

    async def __aexit__(
        self, kind: type[BaseException] | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        self.__exit__(kind, error, traceback)
