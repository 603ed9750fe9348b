"""The contract between the pipeline and a dialect, which reads one family of libraries' spans."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

from agent_otel._model.operation import Kind
from agent_otel._model.usage import Usage

if TYPE_CHECKING:
    from opentelemetry.sdk.trace import Event

Attributes = Mapping[str, Any]


@dataclass(slots=True)
class SpanView:
    """The parts of a span that a dialect may read."""

    name: str
    scope: str
    attributes: Attributes
    own_parent: str | None  # the name of its parent, if the same library made that
    ended: bool = False
    events: "Sequence[Event]" = ()  # once it has ended
    has_lost_events: bool = False  # the SDK has dropped the earliest, at its limit


@dataclass(slots=True)
class Reading:
    """What one span says. A span may be read while it is open, and is read again at its end."""

    kind: Kind
    name: str | None  # of a model call: the requested model
    tentative: bool = False  # taken from the span's name alone, so it may yet change
    chain: bool = False  # a step that is the workflow where nothing encloses it
    repeats_parent: bool = False  # the library opens two spans for this one run
    serves_tool: bool = False  # a tool call that does the work of the tool above it, so its failure is that one's too
    hands_off: bool = False  # the next agent in its trace takes over from its own

    source: str | None = None  # where one scope holds two layers that may trace the same call
    stands_alone: bool = False  # a model span of this source is another call, even beneath one

    session_id: str | None = None
    conversation_id: str | None = None  # names the session only if nothing else in its run has
    agent: str | None = None  # the enclosing agent, for when no ancestor span says
    agent_is_certain: bool = False  # the library tracks it, so it beats that library's ancestor spans

    model: str | None = None
    response_model: str | None = None
    response_id: str | None = None
    provider: str | None = None
    service_tier: str | None = None
    server_address: str | None = None
    embedding: bool = False
    usage: Usage | None = None
    cost: float | None = None
    cost_is_estimate: bool = False  # the library worked it out, so ours is preferred; otherwise the provider charged it
    cut_short: bool = False  # if it has ended, then before its answer did
    holds_call: bool = False  # a library wrote a model call onto a span of another kind
    awaits_usage: bool = False  # a later span will bring this call's usage
    streamed_seconds: float | None = None  # this is that later span, and the stream took so long
    replaces_sibling: bool = False  # and the library never ends the request's own span
    ends_early: bool = False  # its end time is when its stream was made, which is before the request is sent
    may_be_cached: bool = False  # the library makes the same span when it answers from its own cache

    first_token_ms: float | None = None  # how long a stream's first token took
    first_token_ns: int | None = None  # or else when it came
    may_be_unstreamed: bool = False  # the library gives that time for any call, and does not say which are streams
    retries: int = 0  # how often the client sent the request again


class Dialect(NamedTuple):
    """How to recognise and read one family's spans.

    To add one, define `DIALECT` in a module of this package. The registry finds it there.
    """

    read: Callable[[SpanView], Reading | None]
    scopes: tuple[str, ...] = ()  # prefixes of the instrumentation scopes whose every span it reads
    markers: tuple[str, ...] = ()  # attribute keys that claim a span of any other scope
    span_names: tuple[str, ...] = ()  # prefixes that claim a blank span, where the user picks the scope
    rank: int = 1  # the lowest wins a span that several claim
    # For an open span that says nothing yet but has children. Also given the agent that one of them names.
    guess: Callable[[SpanView, str | None], Reading | None] | None = None
