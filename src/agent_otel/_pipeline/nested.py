"""Decides whether a span only repeats one that encloses it, and folds it into that one's operation."""

import functools
import re

from agent_otel._dialects import quirks
from agent_otel._dialects.base import Reading
from agent_otel._model import keys
from agent_otel._pipeline.span_record import SpanRecord
from agent_otel._pipeline.status import Outcome
from agent_otel._pipeline.tracked import STARTED, Attempt, InnerSpans, TrackedOperation

_MAX_NAME_LENGTH = 256


def comparable_name(name: str | None) -> str:
    """In lower case and without separators, since libraries spell one name in several ways."""
    return _comparable((name or "")[:_MAX_NAME_LENGTH])


@functools.lru_cache(maxsize=1024)
def _comparable(name: str) -> str:
    return re.sub(r"[\W_]", "", name).lower()


def repeated_operation(record: SpanRecord, reading: Reading, enclosing: TrackedOperation) -> TrackedOperation | None:
    """The enclosing workflow, step, agent or tool, if this span is a second account of it."""
    outer = enclosing
    if reading.kind == "agent" and enclosing.agent_above is not None:
        outer = enclosing.agent_above  # frameworks put a workflow and steps of their own around an agent
    if not outer.open_spans or (record.library in outer.libraries and not reading.repeats_parent):
        return None
    kind = outer.operation.kind
    is_run = kind in ("workflow", "agent")
    if kind != reading.kind and not (reading.chain and is_run):
        return None
    name = comparable_name(reading.name)
    is_named_by_us = is_run and keys.SCOPE in outer.libraries and name in quirks.DEFAULT_AGENT_NAMES
    outer_name = comparable_name(outer.operation.name)
    is_named_after_it = reading.serves_tool and bool(name) and outer_name.endswith(name)  # with its server's prefix
    if is_named_by_us or is_named_after_it or name == outer_name:
        return outer
    return None


def outcome_of_tool(tracked: TrackedOperation, record: SpanRecord, reading: Reading, outcome: Outcome) -> Outcome:
    """A tool fails if the last call that served it did, although its own span may not say so."""
    parent = record.parent
    while reading.serves_tool and parent is not None and parent.tracked is None:
        parent = parent.parent
    if reading.serves_tool and parent is not None and parent.tracked is not None and parent.tracked is not tracked:
        parent.tracked.failure_beneath = outcome if outcome.status == "error" else None
    if outcome.status == "ok" and tracked.failure_beneath is not None:
        return tracked.failure_beneath
    return outcome


def is_within_call(record: SpanRecord, reading: Reading, outer: TrackedOperation) -> bool:
    """A model span beneath another is the same call, or one of several attempts at it."""
    if outer.operation.kind != "model" or outer.is_embedding != reading.embedding:
        return False
    if reading.stands_alone and record.library in outer.libraries:
        return False
    return bool(outer.open_spans) or record.start_ns <= (outer.operation.end_ns or 0)


def is_another_attempt(record: SpanRecord, parent: SpanRecord, outer: TrackedOperation) -> bool:
    """Two libraries may each put a span beneath the parent for one call. One library does so only for two calls."""
    if not parent.wraps_call:
        return False
    inner = outer.inner
    if inner is None or record.library in inner.libraries:
        return True
    return not inner.open and record.start_ns >= inner.end_ns


def join(tracked: TrackedOperation, record: SpanRecord, name: str | None = None) -> None:
    """Make the span one of the operation's."""
    tracked.open_spans.add(record.span_id)
    tracked.libraries |= {record.library}
    operation = tracked.operation
    operation.details = operation.details or record.details
    if tracked.stage < STARTED:
        operation.name = operation.name or name


def join_from_beneath(call: TrackedOperation, record: SpanRecord, name: str | None = None) -> None:
    join(call, record, name)
    if call.inner is None:
        call.inner = InnerSpans()
    call.inner.libraries.add(record.library)
    call.inner.open.add(record.span_id)


def leave_from_beneath(inner: InnerSpans, record: SpanRecord, end_ns: int) -> None:
    if record.span_id in inner.open:
        inner.end_ns = max(inner.end_ns, end_ns)
        inner.open.discard(record.span_id)


def pass_outer_spans_on(parent: SpanRecord, previous: TrackedOperation, attempt: TrackedOperation) -> None:
    """At a retry, the open spans around both attempts pass from the previous one to the new."""
    previous.attempt = previous.attempt or Attempt(follows_usage=False)
    had_usage = any(result.reading.usage for result in previous.results.values())
    attempt.attempt = Attempt(previous.attempt.follows_usage or had_usage)
    outer: SpanRecord | None = parent
    while outer is not None:
        if outer.tracked is previous and not outer.has_ended:
            previous.open_spans.discard(outer.span_id)
            if previous.inner is not None:
                previous.inner.open.discard(outer.span_id)
            join(attempt, outer)
            outer.tracked = attempt
            outer.covers_several_calls = True
        elif outer.tracked is not None:
            break
        outer = outer.parent


def mark_ancestors(record: SpanRecord, call: TrackedOperation | None) -> None:
    """Note that there is model usage beneath the span's ancestors, so that theirs is not added again.

    Those that are no operation yet also note the `call`, since one of them may turn out to be a span of it.
    """
    ancestor = record.parent
    while ancestor is not None and not ancestor.has_model_beneath:
        ancestor.has_model_beneath = True
        ancestor = ancestor.parent
    ancestor = record.parent
    while call is not None and ancestor is not None and ancestor.tracked is None:
        if ancestor.call_beneath not in (None, call):
            ancestor.covers_several_calls = True
        ancestor.call_beneath = call
        ancestor = ancestor.parent
