"""Notes the span ids by which the parts of one trace, in several processes, can be joined into one tree.

A request to another process names the span that was current. That is seldom an operation's own: more often it is an
HTTP client's or a task queue's, somewhere within the operation.
"""

from agent_otel._model.operation import Operation
from agent_otel._pipeline.span_record import SpanRecord

_MAX_SPAN_IDS = 100  # the latest, for each operation
_DATABASE_KEYS = frozenset(("db.system", "db.system.name"))


def pass_ids_up(record: SpanRecord) -> None:
    """For an ended span that is no operation. Needs no lock."""
    parent = record.parent
    if parent is not None and _DATABASE_KEYS.isdisjoint(record.attributes):
        parent.inner_span_ids += (*record.inner_span_ids, record.span_id)
        if len(parent.inner_span_ids) > _MAX_SPAN_IDS:
            parent.inner_span_ids = parent.inner_span_ids[-_MAX_SPAN_IDS:]


def take_ids(operation: Operation, record: SpanRecord) -> None:
    """For an ended span of an operation."""
    span_ids = (*operation.span_ids, *record.inner_span_ids)
    if record.span_id != operation.id:
        span_ids += (record.span_id,)
    operation.span_ids = span_ids[-_MAX_SPAN_IDS:]
