"""Sessions and turns."""

import os
import time
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Literal

from agent_otel._api import otel
from agent_otel._api.context_managers import Block, Close
from agent_otel._model import keys, values
from agent_otel._model.events import Boundary
from agent_otel._model.session import CONTEXT_KEY, NO_SESSION, Session, SessionContext, Turn
from agent_otel._model.status import status_of_exception
from agent_otel._runtime import active
from agent_otel._runtime.guard import guarded

if TYPE_CHECKING:
    from opentelemetry.context import Context


class SessionBlock(Block[None]):
    def __init__(self, of: Literal["session", "turn"], narrow: Callable[[SessionContext], SessionContext]) -> None:
        super().__init__()
        self._of, self._narrow = of, narrow

    def _open(self) -> "tuple[None, Context | None, Close | None]":
        begun = None if otel.active_tracer() is None else self._begin()
        return (None, None, None) if begun is None else (None, *begun)

    @guarded
    def _begin(self) -> "tuple[Context, Close]":
        context = otel.api().context
        outer = context.get_value(CONTEXT_KEY)
        session_context = self._narrow(outer if isinstance(outer, SessionContext) else NO_SESSION)
        block_id = session_context.turn.id if self._of == "turn" and session_context.turn else os.urandom(8).hex()
        boundary = Boundary(self._of, block_id, session_context, time.time_ns())
        _note(boundary)

        def close(error: BaseException | None) -> None:
            _note(boundary._replace(status="ok" if error is None else status_of_exception(error)))

        return context.set_value(CONTEXT_KEY, session_context), guarded(close)


def _note(boundary: Boundary) -> None:
    if active.runtime is not None:
        active.runtime.note(boundary)


def session(
    id: object,
    *,
    team: str | None = None,
    project: str | None = None,
    profile: str | None = None,
    labels: Mapping[str, object] | None = None,
    metadata: Mapping[str, object] | None = None,
    correlation_id: str | None = None,
) -> SessionBlock:
    """A conversation. Its values reach every span inside, and `team` is the `tenant` label of their metrics.

    A session inside another keeps what it does not set.
    """

    def narrow(outer: SessionContext) -> SessionContext:
        before, text = outer.session, values.optional_text
        own_labels = {key: values.text(value) for key, value in values.attributes(labels).items()}
        own_metadata = values.snapshot(metadata)
        merged = Session(
            id=text(id) or before.id,
            team=text(team) or before.team,
            project=text(project) or before.project,
            profile=text(profile) or before.profile,
            correlation_id=text(correlation_id) or before.correlation_id,
            labels={**before.labels, **own_labels},
            metadata={**before.metadata, **(own_metadata if isinstance(own_metadata, dict) else {})},
        )
        return _scope(merged, outer.turn if merged.id == before.id else None)

    return SessionBlock("session", narrow)


def turn(input: object = None) -> SessionBlock:
    """One exchange of a session. `input` is what the user said; it stays off the spans."""

    def narrow(outer: SessionContext) -> SessionContext:
        wanted = active.runtime is not None and ("turn", "input") in active.runtime.wanted_content
        return _scope(outer.session, Turn(os.urandom(8).hex(), values.snapshot(input) if wanted else None))

    return SessionBlock("turn", narrow)


def _scope(session: Session, turn: Turn | None) -> SessionContext:
    named = {
        keys.SESSION_ID: session.id,
        keys.TEAM: session.team,
        keys.PROJECT: session.project,
        keys.PROFILE: session.profile,
        keys.CORRELATION_ID: session.correlation_id,
        keys.TURN_ID: turn and turn.id,
    }
    attributes = values.attributes(named) | values.attributes(session.labels, keys.LABEL_PREFIX)
    return SessionContext(session, turn, attributes | values.attributes(session.metadata, keys.METADATA_PREFIX))
