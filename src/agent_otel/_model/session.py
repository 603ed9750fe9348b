"""The session and turn that surround a span."""

from collections.abc import Mapping
from typing import NamedTuple

from agent_otel._model.values import Attribute, Json

# The key under which the scope rides in the OTel context, which other instrumentation carries into threads.
CONTEXT_KEY = "agent_otel.scope"


class Session(NamedTuple):
    id: str | None
    team: str | None = None
    project: str | None = None
    profile: str | None = None
    correlation_id: str | None = None
    labels: Mapping[str, str] = {}
    metadata: Mapping[str, Json] = {}


class Turn(NamedTuple):
    id: str
    input: Json


class SessionContext(NamedTuple):
    session: Session
    turn: Turn | None = None
    attributes: Mapping[str, Attribute] = {}  # what each span inside is given


NO_SESSION = SessionContext(Session(None))


def correlation_id(session_context: SessionContext, default: str | None, trace_id: int) -> str | None:
    """The session's, else the setting's, else the trace id."""
    return session_context.session.correlation_id or default or (f"{trace_id:032x}" if trace_id else None)
