"""The contract between a decorator and the code that wraps functions, generators and framework objects for it."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Protocol

if TYPE_CHECKING:
    from opentelemetry.context import Context
    from opentelemetry.trace import Tracer

Function = Callable[..., Any]
Args = tuple[Any, ...]
Kwargs = dict[str, Any]
Opened = tuple[Any, "Context"]  # the state of one call, which only its scope reads, and the context that it runs in


class Scope(Protocol):
    """What a decorator opens around each call: a span, a session or a turn. It can be pickled.

    Only the first `finish` or `finish_with` of a call counts.
    """

    kind: str  # of the operation; empty for a plain span, a session and a turn

    def start(self, tracer: "Tracer", outer: "Context", function: object, args: Args, kwargs: Kwargs) -> Opened | None:
        """Open the scope beneath `outer`. None if the call is to run without it.

        `function` gives the arguments their names. It is None where `kwargs` already holds them all.
        """

    def finish(self, state: Any, error: BaseException | None, /) -> None:
        """End it, with the exception that ended the call, if any."""

    def finish_with(self, state: Any, result: object, /) -> None:
        """End it with the call's result."""
