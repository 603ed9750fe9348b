"""What we keep of each span while its object lives."""

import re
import weakref
from collections.abc import Callable
from sys import exception
from time import monotonic
from typing import TYPE_CHECKING

from opentelemetry.sdk.trace import Span

from agent_otel._compat.spans import add_to_ended, basics_of, live_attributes
from agent_otel._dialects import own, registry
from agent_otel._dialects.base import Attributes, Reading, SpanView
from agent_otel._model import keys
from agent_otel._model.operation import Details
from agent_otel._model.session import NO_SESSION, SessionContext
from agent_otel._model.values import encodable
from agent_otel._runtime.guard import report_bug

if TYPE_CHECKING:
    from agent_otel._pipeline.group import Group


_USAGE_KEY = re.compile("usage|token_count|cost")


def without_usage(attributes: Attributes) -> Attributes:
    """Usage is read once, at a span's end, or a bad count would be counted more than once."""
    return {key: value for key, value in attributes.items() if not _USAGE_KEY.search(key)}


class Node(weakref.ref[Span]):
    """A weak reference, to notice a span that is dropped unended."""

    __slots__ = (
        *("context", "span_id", "attributes", "resource", "name", "source", "start_ns", "opened_at", "handling"),
        *("parent_id", "parent", "session_context", "under_own_scope", "details", "ended", "candidate"),
        "has_own_children",
        *("group", "filed_under", "is_inner", "wraps_call", "has_model_beneath", "call_beneath", "spans_several_calls"),
    )

    def __init__(self, span: Span, _on_collected: Callable[["Node"], object]) -> None:
        self.context, parent, self.name, library, self.resource, start_ns = basics_of(span)
        self.span_id = self.context.span_id
        self.attributes = live_attributes(span)
        self.source: str = library.name if library else ""
        self.start_ns = start_ns or 0
        self.opened_at = monotonic()  # by our own clock: libraries backdate their spans
        self.handling = id(exception())  # of the one, or None, that was being handled as it started
        self.parent_id = parent.span_id if parent else 0
        self.parent: Node | None = None  # the nearest ancestor that may matter
        self.session_context: SessionContext = NO_SESSION
        self.under_own_scope = False
        self.details: Details | None = None

        self.ended = False
        self.candidate = False  # another library's span that is, or may turn out to be, an operation
        self.has_own_children = False
        self.group: Group | None = None
        self.filed_under: tuple[tuple[str, str | None], ...] = ()  # among the rivals
        self.is_inner = False  # it joined a model call from beneath
        self.wraps_call = False  # a model span has joined its call from directly beneath

        self.has_model_beneath = False
        self.call_beneath: Group | None = None  # the latest model call with no operation between it and this span
        self.spans_several_calls = False

    def view(self) -> SpanView:
        if (span := self()) is not None:
            self.name = span.name
        attributes = self.attributes.everything()
        if not self.ended:
            attributes = dict(attributes)  # another thread may still be writing
            if self.source != keys.SCOPE:
                attributes = without_usage(attributes)
        return SpanView(encodable(self.name), self.source, attributes, self.under_own_scope, self.ended)

    def stamp(self, attributes: dict[str, str]) -> None:
        """Works until the span processors have returned."""
        if (span := self()) is not None:
            span.set_attributes(attributes) if span.is_recording() else add_to_ended(span, attributes)

    def is_marked(self) -> bool:
        return not registry.MARKERS.isdisjoint(self.attributes) or self.attributes.evicted is not None

    def read(self) -> Reading | None:
        try:
            if self.details is not None and self.source == keys.SCOPE:  # spares our own spans the search for a dialect
                return own.read_attributes(self.attributes.everything() if self.ended else self.view().attributes)
            reading = registry.read(self.view()) if self.candidate or self.is_marked() else None
        except Exception as error:
            report_bug(self.read, error)
            return None
        if reading is not None and reading.source is not None:
            self.source = reading.source
        return reading

    def guess(self, agent_beneath: str | None) -> Reading | None:
        dialect = registry.for_scope(self.source) if self.has_own_children and not self.is_marked() else None
        return dialect.guess(self.view(), agent_beneath) if dialect is not None and dialect.guess else None

    def mark_model_beneath_ancestors(self) -> None:
        ancestor = self.parent
        while ancestor is not None and not ancestor.has_model_beneath:
            ancestor.has_model_beneath = True
            ancestor = ancestor.parent

    def mark_call_beneath_ancestors(self, call: "Group") -> None:
        """One of them may yet turn out to be a span of the same call."""
        self.mark_model_beneath_ancestors()
        ancestor = self.parent
        while ancestor is not None and ancestor.group is None:
            ancestor.spans_several_calls |= ancestor.call_beneath not in (None, call)
            ancestor.call_beneath = call
            ancestor = ancestor.parent
