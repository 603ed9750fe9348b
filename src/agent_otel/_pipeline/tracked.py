"""An operation while the pipeline works on it, with the spans that describe it."""

import enum
import weakref
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from opentelemetry.sdk.trace import Span

from agent_otel._dialects.base import Reading
from agent_otel._model.model_names import family
from agent_otel._model.operation import NOTHING, Operation, Totals
from agent_otel._pipeline.status import Outcome


class Stage(enum.IntEnum):
    """How far an operation has come. It only moves forward from `STARTED`."""

    GUESSED = 0  # its kind and name rest on a span's name alone, and may yet change
    KNOWN = 1  # a span has said what it is, but observers have not been told
    STARTED = 2  # observers have seen its start, so its labels are fixed
    ENDED = 3  # observers have seen its end


GUESSED, KNOWN, STARTED, ENDED = Stage


@dataclass(slots=True)
class SpanResult:
    """What one ended span says."""

    reading: Reading
    outcome: Outcome
    start_ns: int
    end_ns: int
    covers_several_calls: bool = False  # it is around this model call and others, such as retries


@dataclass(slots=True)
class InnerSpans:
    """The spans that joined a model call from beneath. One more from any of their libraries is another call."""

    libraries: set[str] = field(default_factory=set)
    open: set[int] = field(default_factory=set)
    end_ns: int = 0


class Attempt(NamedTuple):
    """Marks a model call as one of several beneath the same outer span."""

    follows_usage: bool  # an earlier one had usage of its own


class TrackedOperation:
    """One operation and its spans. Most have one span; several libraries may each make one for the same work."""

    __slots__ = (
        *("operation", "stage", "hooks_called", "counted"),
        *("lead", "libraries", "open_spans", "results", "carriers", "is_trace_root", "start_ns", "end_ns"),
        *("run_root", "agent_above", "agent_is_ours", "failure_beneath"),
        *("is_embedding", "response_id", "inner", "attempt", "has_streamed", "merged_into"),
    )

    def __init__(self, operation: Operation, lead: "weakref.ref[Span]", library: str, is_trace_root: bool) -> None:
        self.operation = operation
        self.stage = KNOWN
        self.hooks_called = 0  # of the observers, for the stage that it is entering
        self.counted: Totals = NOTHING  # its share of its run's totals

        # Its spans.
        self.lead: weakref.ref[Span] | None = lead  # the outermost, which gives its kind and name
        self.libraries = frozenset((library,))
        self.open_spans = {operation.span_id}
        self.results: Mapping[int, SpanResult] = {}  # by span id
        self.carriers: dict[str, int] = {}  # the span that has each attribute which a backend adds up
        self.is_trace_root = is_trace_root
        self.start_ns = operation.start_ns
        self.end_ns = 0

        # The operations around it.
        self.run_root: TrackedOperation | None = None  # None for the root itself
        self.agent_above: TrackedOperation | None = None  # for a workflow or step, with no other kind between
        self.agent_is_ours = False  # its agent was named by our own API, which beats a library's name for it
        self.failure_beneath: Outcome | None = None  # for a tool: that of the last call which served it

        # What tells one model call from another.
        self.is_embedding = False
        self.response_id: str | None = None
        self.inner: InnerSpans | None = None
        self.attempt: Attempt | None = None
        self.has_streamed = False  # a span of its own has brought its stream's usage
        self.merged_into: TrackedOperation | None = None

    def survivor(self) -> "TrackedOperation":
        """Itself, or the one that it has been merged into."""
        if self.merged_into is None:
            return self
        return self.merged_into.survivor()

    def model_families(self) -> set[str]:
        operation = self.operation
        names = (operation.name, operation.model, operation.response_model)
        return {found for found in map(family, names) if found}
