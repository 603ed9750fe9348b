"""`session()` and `turn()`, which put their values in the OTel context for every span inside."""

import functools
import inspect
import os
import time
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Literal, TypeVar, cast, overload

from agent_otel._api import otel, targets, web
from agent_otel._api.context_managers import Block, Close
from agent_otel._api.limits import GivenLimits, checked_limits, with_budget
from agent_otel._api.scope import Args, Kwargs, Opened
from agent_otel._model import values
from agent_otel._model.events import Boundary
from agent_otel._model.limits import Limits
from agent_otel._model.session import CONTEXT_KEY, NO_SESSION, Session, SessionContext, Turn, context_of, innermost
from agent_otel._model.status import status_of_exception
from agent_otel._runtime import active
from agent_otel._runtime.guard import guarded

if TYPE_CHECKING:
    from opentelemetry.context import Context
    from opentelemetry.trace import Tracer

F = TypeVar("F")
Function = TypeVar("Function", bound=Callable[..., Any])


class _SessionScope:
    """The `Scope` of a session or a turn. The state of a call is a list that holds its boundary until it ends."""

    kind = ""

    def __init__(self, of: Literal["session", "turn"], given: Any, limits: Limits = ()) -> None:
        self._of = of
        self._limits = limits
        self._given = given  # a `Session` of the caller's values, not yet converted; or a turn's input

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle converted values, since the caller's own might not allow it."""
        if self._of == "session":
            return _SessionScope, (self._of, _converted(self._given), self._limits)
        return _SessionScope, (self._of, values.snapshot(self._given))

    @guarded
    def start(self, tracer: "Tracer", outer: "Context", function: object, args: Args, kwargs: Kwargs) -> Opened:
        web.hooks.add_if_due()
        enclosing = _enclosing(outer)
        block_id = os.urandom(8).hex()
        if self._of == "session":
            session_context = _enter_session(enclosing, self._given)
        else:
            session_context = _enter_turn(enclosing, block_id, self._given)
        boundary = Boundary(self._of, block_id, session_context, time.time_ns())
        _note(boundary)
        if self._limits:
            outer = with_budget(outer, self._limits)
        return [boundary], otel.api().context.set_value(CONTEXT_KEY, session_context, outer)

    @guarded
    def finish(self, state: list[Boundary], error: BaseException | None, /) -> None:
        if not state:
            return
        boundary = state.pop()
        if error is None:
            _note(boundary._replace(status="ok"))
        else:
            _note(boundary._replace(status=status_of_exception(error)))

    def finish_with(self, state: list[Boundary], result: object, /) -> None:
        self.finish(state, None)


class SessionBlock(Block[None]):
    """A session or a turn: a context manager for `with` and `async with`, and a decorator."""

    _may_open_session = True

    def __init__(self, scope: _SessionScope) -> None:
        super().__init__()
        self._scope = scope

    def _open(self) -> "tuple[None, tuple[Context, Close] | None]":
        if (tracer := otel.active_tracer()) is None:
            return None, None
        if (opened := self._scope.start(tracer, otel.api().context.get_current(), None, (), {})) is None:
            return None, None
        state, context = opened
        return None, (context, functools.partial(self._scope.finish, state))

    def __call__(self, target: F, /) -> F:
        return cast(F, targets.decorate(target, lambda _name: self._scope))


def session(
    id: object,
    *,
    team: str | None = None,
    project: str | None = None,
    profile: str | None = None,
    labels: Mapping[str, object] | None = None,
    metadata: Mapping[str, object] | None = None,
    correlation_id: str | None = None,
    user: object = None,
    limits: GivenLimits = None,
) -> SessionBlock:
    """A conversation. Its values reach every span inside, and `team` is the `tenant` label of their metrics.

    `user` is `user.id` on those spans, and never a label.
    A session inside another keeps what it does not set. `limits` hold for all that the block does together.
    """
    if _is_function(id):  # `@session` without arguments sets nothing, but must not replace the function
        return cast(SessionBlock, session(None)(id))
    given = Session._make((id, team, project, profile, correlation_id, labels, metadata, user))
    return SessionBlock(_SessionScope("session", given, checked_limits(limits)))


@overload
def turn(input: Function) -> Function: ...  # type: ignore[overload-overlap]
@overload
def turn(input: object = None) -> SessionBlock: ...
def turn(input: object = None) -> object:
    """One exchange of a session. `input` is what the user said; it stays off the spans."""
    if _is_function(input):
        return turn()(input)
    return SessionBlock(_SessionScope("turn", input))


def _is_function(given: object) -> bool:
    return callable(given) and inspect.isroutine(given)


def _note(boundary: Boundary) -> None:
    if active.runtime is not None:
        active.runtime.note(boundary)


def _enclosing(context: "Context") -> SessionContext:
    if active.runtime is not None and (found := active.runtime.session_in(context)).accepted is not None:
        return found
    return innermost(context.get(CONTEXT_KEY), NO_SESSION)


def _enter_session(enclosing: SessionContext, given: Session) -> SessionContext:
    own = _converted(given)
    merged = own.over(enclosing.session)
    accepted = enclosing.accepted
    if accepted is not None:
        accepted = accepted._replace(local=own.over(accepted.local))
    if merged.id == enclosing.session.id:
        return context_of(merged, enclosing.turn, accepted)
    return context_of(merged, None, accepted)


def _enter_turn(enclosing: SessionContext, turn_id: str, input: object) -> SessionContext:
    kept_input = None
    if active.runtime is not None and ("turn", "input") in active.runtime.wanted_content:
        kept_input = values.snapshot(input)
    return context_of(enclosing.session, Turn(turn_id, kept_input), enclosing.accepted)


def _converted(given: Session) -> Session:
    """The caller's values, which may be of any type, as text and JSON."""
    text = values.optional_text
    metadata = values.snapshot(given.metadata)
    if not isinstance(metadata, dict):
        metadata = {}
    return Session(
        id=text(given.id),
        team=text(given.team),
        project=text(given.project),
        profile=text(given.profile),
        correlation_id=text(given.correlation_id),
        labels={key: values.text(value) for key, value in values.attributes(given.labels).items()},
        metadata=metadata,
        user=text(given.user),
    )
