"""Orders records as a tree, and finds where in it each failure arose."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Protocol, TypeVar

from agent_otel._store.records import EventRecord, OperationRecord


class HasParent(Protocol):
    """A record that has a place in a tree."""

    @property
    def id(self) -> str: ...
    @property
    def parent_id(self) -> str | None: ...


T = TypeVar("T", bound=HasParent)


def depth_first(records: Sequence[T]) -> Iterator[tuple[T, int]]:
    """Yield each record with its depth, parents first. A record whose parent is not among them is a root."""
    ids = {record.id for record in records}
    children = defaultdict[str | None, list[T]](list)
    for record in records:
        if record.parent_id in ids:
            children[record.parent_id].append(record)
        else:
            children[None].append(record)
    stack = [(root, 0) for root in reversed(children[None])]
    while stack:
        record, depth = stack.pop()
        yield record, depth
        stack += [(child, depth + 1) for child in reversed(children.pop(record.id, []))]


def origins_of_failures(operations: Sequence[OperationRecord], events: Sequence[EventRecord]) -> set[str]:
    """The ids of the failed operations in which an error arose. The others only passed one up."""
    errors = {event.operation_id: event for event in events if event.type == "error"}
    failed = [operation for operation in operations if operation.status == "error"]
    # The caller's end of an MCP call has no error event where only the server's end saw the failure.
    passed_up = {operation.parent_id for operation in failed} - errors.keys()
    passed_up |= {operation_id for operation_id, error in errors.items() if error.is_passed_up}
    return {operation.id for operation in failed} - passed_up


def holders_of(events: Sequence[EventRecord], operations: Sequence[OperationRecord]) -> dict[str, str | None]:
    """By event, the operation that it stands beneath. For one outside any, such as a late score, its run's root."""
    ids = {operation.id for operation in operations}
    roots = {it.trace_id: it.id for it in reversed(operations) if it.parent_id not in ids and it.trace_id}
    return {event.id: event.operation_id or roots.get(event.trace_id or "") for event in events}
