"""The session and turn that surround a span."""

from collections.abc import Mapping
from typing import NamedTuple

from agent_otel._model.values import Attribute, Json

# The key under which the `SessionContext` rides in the OTel context, which instrumentation carries into threads.
CONTEXT_KEY = "agent_otel.scope"

Owner = tuple[str | None, str | None]  # a team and a session id: whom a call is billed to


class Session(NamedTuple):
    """A conversation, as `session()` describes it."""

    id: str | None
    team: str | None = None
    project: str | None = None
    profile: str | None = None
    correlation_id: str | None = None
    labels: Mapping[str, str] = {}
    metadata: Mapping[str, Json] = {}


class Turn(NamedTuple):
    """One exchange of a session."""

    id: str
    input: Json


class SessionContext(NamedTuple):
    """The session and the turn that are current."""

    session: Session
    turn: Turn | None = None
    attributes: Mapping[str, Attribute] = {}  # what each span inside is given

    @property
    def owner(self) -> Owner:
        return self.session.team, self.session.id


NO_SESSION = SessionContext(Session(None))


def correlation_id(session_context: SessionContext, default: str | None, trace_id: int) -> str | None:
    """The session's, else the setting's, else the trace id."""
    if given := session_context.session.correlation_id or default:
        return given
    return f"{trace_id:032x}" if trace_id else None
