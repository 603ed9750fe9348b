"""Carries the session and the enclosing agent between services, through the global propagator.

The propagator is changed in place and not replaced, since an instrumentor may have fetched it already.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any

from opentelemetry.baggage import get_all, remove_baggage
from opentelemetry.context import Context, attach, detach, get_current, set_value
from opentelemetry.propagators.textmap import Getter, Setter, default_getter, default_setter
from opentelemetry.trace import get_current_span

from agent_otel._api import web
from agent_otel._distro import baggage
from agent_otel._model.interruptions import reraise_interruption
from agent_otel._model.session import CONTEXT_KEY, NO_SESSION, Accepted, Session, context_of, innermost
from agent_otel._runtime import active, log
from agent_otel._runtime.guard import guarded
from agent_otel._runtime.patches import Function, Patches

_SESSION_AROUND_APP = (
    "a session() around the whole application is lost, since a span is open there too and FastAPI begins a new "
    "context for each request. Add that middleware with app.add_middleware()"
)


def carry_sessions(mode: str) -> Callable[[], None]:
    """Put the hooks in place for a value of `OTEL_AGENT_PROPAGATE`. Returns what removes them."""
    patches = Patches()
    try:
        from opentelemetry.propagate import get_global_textmap  # raises if OTEL_PROPAGATORS names an unknown one

        propagator = get_global_textmap()
        # In every mode, or a service that is switched off would pass a stranger's claims on to one that trusts it.
        patches.add(propagator, "extract", functools.partial(_extract, mode in ("accept", "both")))
        if mode in ("send", "both"):
            patches.add(propagator, "inject", _inject)
    except Exception as error:
        reraise_interruption(error)
        if mode != "none":
            log.warn(f"OTEL_AGENT_PROPAGATE has no effect, since the global propagator cannot be used: {error}")
    return patches.remove_all


def _extract(
    accepts: bool,
    extract: Function,
    carrier: Any,
    context: Context | None = None,
    getter: Getter[Any] = default_getter,
) -> Any:
    extracted = extract(carrier, context, getter)
    claims = None
    if accepts:
        claims = _claims_in(carrier, getter)
    if (completed := _with_session(extracted, carrier, context, claims)) is not None:
        return completed
    return extracted


@guarded
def _claims_in(carrier: Any, getter: Getter[Any]) -> dict[str, str]:
    return baggage.read(getter.get(carrier, baggage.HEADER) or ())


@guarded
def _with_session(
    extracted: Context | None, carrier: object, base: Context | None, claims: Mapping[str, str] | None
) -> Context | None:
    """The context with none of our baggage, which would be sent on, and with the session that the request is in."""
    if extracted is not None:
        for key in baggage.KEYS.keys() & get_all(extracted).keys():
            extracted = remove_baggage(key, extracted)
    current = get_current()
    around = innermost((base or current).get(CONTEXT_KEY) or current.get(CONTEXT_KEY), NO_SESSION)
    if claims:
        web.hooks.add_if_due()
        local = around.session
        if around.accepted is not None:
            local = around.accepted.local
        claimed = Session(claims.get("session"), claims.get("team"), claims.get("project"), user=claims.get("user"))
        accepted = Accepted(claims.get("agent"), local, around.attributes)
        with_limits = web.with_session_of(base or current, extracted)
        return set_value(CONTEXT_KEY, context_of(local.over(claimed), around.turn, accepted), with_limits)
    if around is NO_SESSION or around.accepted is not None or base is not None:
        return extracted
    # A server's instrumentor is about to replace the whole context, and a middleware outside it has opened a session.
    if not get_current_span(current).get_span_context().is_valid:
        return web.with_session_of(current, extracted)
    # Inside a span, it may as well be a consumer that some request has started, whose messages are not that request's.
    if type(carrier).__module__ == "starlette.datastructures":
        log.once.warn(_SESSION_AROUND_APP, _SESSION_AROUND_APP)
    return extracted


class _BaggageHolder(Setter[Any]):
    """Passes on every header but `baggage`. Some carriers append, so that one must be set only once."""

    def __init__(self, setter: Setter[Any]) -> None:
        self._setter = setter
        self.header: str | None = None

    def set(self, carrier: Any, key: str, value: str) -> None:
        if key == baggage.HEADER:
            self.header = value
        else:
            self._setter.set(carrier, key, value)


def _inject(
    inject: Function, carrier: Any, context: Context | None = None, setter: Setter[Any] = default_setter
) -> None:
    holder = _BaggageHolder(setter)
    inject(carrier, context, holder)
    if header := _header_for(carrier, context, holder.header) or holder.header:
        setter.set(carrier, baggage.HEADER, header)


@guarded
def _header_for(carrier: object, context: Context | None, header: str | None) -> str | None:
    if (runtime := active.runtime) is None:
        return None
    if context is None:
        context = get_current()
    if header is None and isinstance(carrier, Mapping) and isinstance(by_hand := carrier.get(baggage.HEADER), str):
        header = by_hand
    token = attach(context)
    try:
        operation = runtime.current_operation()
    finally:
        detach(token)
    session_context = runtime.session_in(context)
    agent = None
    if operation is not None:
        agent = operation.agent
    elif session_context.accepted is not None:
        agent = session_context.accepted.agent
    session = session_context.session
    ours = {
        "session": session.id,
        "team": session.team or runtime.settings.team_id,
        "project": session.project or runtime.settings.project_id,
        "user": session.user,
        "agent": agent,
    }
    return baggage.write(header or "", ours)
