"""Makes a context current and leaves it again, which may happen in another task."""

from collections.abc import Callable
from types import TracebackType
from typing import TYPE_CHECKING, Generic, TypeVar

from agent_otel._api.otel import api

if TYPE_CHECKING:
    from contextvars import Token

    from opentelemetry.context import Context


if TYPE_CHECKING:
    from opentelemetry.context import Context


def restore(token: "Token[Context]") -> bool:
    """As `context.detach`, but silent where the token is another task's. False in that case."""
    try:
        token.var.reset(token)
    except (ValueError, RuntimeError):
        return False
    return True


class Attachment:
    """A context that is current for a `with` block, which may be left from another task."""

    __slots__ = ("_context", "_previous", "_token")

    def __init__(self, context: "Context") -> None:
        current = api().context
        self._context, self._previous = context, current.get_current()
        self._token = current.attach(context)

    def is_current(self) -> bool:
        return api().context.get_current() is self._context

    def leave(self, error: BaseException | None) -> None:
        # A dropped generator is closed at some later moment, whose context is none of our business.
        if isinstance(error, GeneratorExit) and not self.is_current():
            return
        if not restore(self._token) and self.is_current():
            api().context.attach(self._previous)


T = TypeVar("T")
Close = Callable[[BaseException | None], object]
_Entry = tuple[Attachment, Close | None]


def _own_of(entries: list[_Entry]) -> _Entry:
    return next((entry for entry in entries if entry[0].is_current()), entries[0])


class Block(Generic[T]):
    """Serves `with` and `async with`. One object may be entered again, and by many threads or tasks at once."""

    def __init__(self) -> None:
        self._entries: list[_Entry] = []

    def _open(self) -> "tuple[T, Context | None, Close | None]":
        """What the block is given, the context that it runs in, and what to call as it is left."""
        raise NotImplementedError

    def __enter__(self) -> T:
        given, context, close = self._open()
        if context is not None:
            self._entries.append((Attachment(context), close))
        return given

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        entries = self._entries[::-1]
        if not entries:
            return
        attachment, close = entry = entries[0] if len(entries) == 1 else _own_of(entries)
        self._entries.remove(entry)
        if close is not None:
            close(error)
        attachment.leave(error)

    async def __aenter__(self) -> T:
        return self.__enter__()

    async def __aexit__(
        self, kind: type[BaseException] | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        self.__exit__(kind, error, traceback)
