"""The session and turn that surround a span."""

from collections.abc import Mapping
from typing import NamedTuple

from agent_otel._model import keys, values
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
    user: str | None = None

    def over(self, enclosing: "Session") -> "Session":
        """This session, with the enclosing one's values where it has none."""
        return Session(
            id=self.id or enclosing.id,
            team=self.team or enclosing.team,
            project=self.project or enclosing.project,
            profile=self.profile or enclosing.profile,
            correlation_id=self.correlation_id or enclosing.correlation_id,
            labels={**enclosing.labels, **self.labels},
            metadata={**enclosing.metadata, **self.metadata},
            user=self.user or enclosing.user,
        )


class Turn(NamedTuple):
    """One exchange of a session."""

    id: str
    input: Json


class Accepted(NamedTuple):
    """Marks a session to which another service has contributed."""

    agent: str | None  # the one that made the request
    local: Session  # the values that `session()` gave in this process, which no caller may override
    replaces: object  # the `attributes` of the session that was current as the request came, which identify it


class SessionContext(NamedTuple):
    """The session and the turn that are current."""

    session: Session
    turn: Turn | None = None
    attributes: Mapping[str, Attribute] = {}  # what each span inside is given
    accepted: Accepted | None = None

    @property
    def owner(self) -> Owner:
        return self.session.team, self.session.id


NO_SESSION = SessionContext(Session(None))


def context_of(session: Session, turn: Turn | None, accepted: Accepted | None) -> SessionContext:
    named = {
        keys.SESSION_ID: session.id,
        keys.USER_ID: session.user,
        keys.TEAM: session.team,
        keys.PROJECT: session.project,
        keys.PROFILE: session.profile,
        keys.CORRELATION_ID: session.correlation_id,
    }
    if turn is not None:
        named[keys.TURN_ID] = turn.id
    attributes = values.attributes(named)
    attributes |= values.attributes(session.labels, keys.LABEL_PREFIX)
    attributes |= values.attributes(session.metadata, keys.METADATA_PREFIX)
    return SessionContext(session, turn, attributes, accepted)


def innermost(in_context: object, of_span: SessionContext) -> SessionContext:
    """The session in the OTel context, unless the current span was given a later one.

    A server such as MCP's starts its span from the caller's context, and never makes that context current.
    """
    if not isinstance(in_context, SessionContext):
        return of_span
    if of_span.accepted is not None and of_span.accepted.replaces is in_context.attributes:
        return of_span
    return in_context


def correlation_id(session_context: SessionContext, default: str | None, trace_id: int) -> str | None:
    """The session's, else the setting's, else the trace id."""
    if given := session_context.session.correlation_id or default:
        return given
    return f"{trace_id:032x}" if trace_id else None
