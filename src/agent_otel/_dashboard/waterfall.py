"""Lays a run out as a tree on a time axis: its operations, and the events within them."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta

from agent_otel._readers.formatting import depth_first, has_spent, summed
from agent_otel._readers.store_access import FACT_TYPES, Spend
from agent_otel.store import EventRecord, OperationRecord, RunDetail


@dataclass(slots=True)
class Node:
    """One row. It is an operation or, if that is None, an event."""

    id: str
    parent_id: str | None
    start: datetime
    operation: OperationRecord | None = None
    event: EventRecord | None = None
    depth: int = 0
    has_children: bool = False
    enters_service: bool = False  # it runs in another service than its parent does
    spent: list[Spend] = field(default_factory=list)  # by itself, and by each child with all beneath that

    @property
    def total(self) -> Spend | None:
        """Its tokens and cost, with those beneath it. None where nothing reported any."""
        if not self.spent:
            return None
        return summed(self.spent)


class Waterfall:
    """A run's nodes, parents first."""

    def __init__(self, detail: RunDetail) -> None:
        nodes = [Node(it.id, it.parent_id, it.started_at, operation=it) for it in detail.operations]
        nodes += [Node(it.id, it.operation_id, it.timestamp, event=it) for it in detail.events if it.type in FACT_TYPES]
        nodes.sort(key=lambda node: node.start)
        self.by_id = {node.id: node for node in nodes}
        self.nodes: list[Node] = []
        for node, depth in depth_first(nodes):
            node.depth = depth
            self.nodes.append(node)
            parent = self.by_id.get(node.parent_id or "")
            if parent is not None:
                parent.has_children = True
            if node.operation is not None and len(detail.run.services) > 1:
                outer = parent and parent.operation and parent.operation.service
                node.enters_service = node.operation.service != outer
        self._add_up()
        self._now = datetime.now(UTC)
        self.start = detail.run.started_at
        end = max(map(self._end_of, detail.operations), default=self.start)
        self._length = max(end - self.start, timedelta(microseconds=1))
        self._end = end

    @property
    def length_ms(self) -> float:
        return self._length / timedelta(milliseconds=1)

    def offset_ms(self, node: Node) -> float:
        return (node.start - self.start) / timedelta(milliseconds=1)

    def place(self, node: Node) -> tuple[float, float] | None:
        """Its left edge and width, in percent. None for an event outside the run's time, such as a later score."""
        if not self.start <= node.start <= self._end:
            return None
        left = (node.start - self.start) / self._length * 100
        if node.operation is None:
            return left, 0
        if node.operation.status == "abandoned":  # nobody saw it end
            return left, 100 - left
        return left, max((self._end_of(node.operation) - node.start) / self._length * 100, 0)

    def ancestors(self, node: Node) -> list[Node]:
        """The outermost first."""
        found: list[Node] = []
        while node.depth and node.parent_id is not None:
            node = self.by_id[node.parent_id]
            found.append(node)
        return found[::-1]

    def unfolded(self, folded: Collection[str]) -> Iterator[Node]:
        """All nodes but those beneath a folded one."""
        hidden_below = None
        for node in self.nodes:
            if hidden_below is None or node.depth <= hidden_below:
                hidden_below = node.depth if node.id in folded else None
                yield node

    def _add_up(self) -> None:
        for node in reversed(self.nodes):
            if node.operation is not None and has_spent(node.operation):
                node.spent.append(node.operation)
            if node.parent_id in self.by_id and (total := node.total) is not None:
                self.by_id[node.parent_id].spent.append(total)

    def _end_of(self, operation: OperationRecord) -> datetime:
        if operation.status == "running":
            return max(self._now, operation.started_at)
        return operation.ended_at or operation.started_at
