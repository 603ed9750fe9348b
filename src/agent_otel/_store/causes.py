"""Finds the cause of each entry, for `explain`.

The cause is the latest decision before it, or else the nearest tool call, delegation or run around it.
"""

from collections import OrderedDict, deque
from dataclasses import dataclass
from typing import NamedTuple

_MAX_DECISIONS = 8  # more than the latest, since an operation may be reported only after later decisions
_MAX_OPERATIONS = 100_000


class Cause(NamedTuple):
    """The id of the entry that led to another, and whether that entry is an event."""

    id: str | None
    is_event: bool = False


@dataclass(slots=True)
class CauseContext:
    """What one open operation contributes to the causes of the entries within it."""

    cause_of_children: Cause
    decisions: deque[tuple[int, str]] | None = None
    child_failure: tuple[str | None, str] | None = None  # its error type, and its error event


class CauseTracker:
    """The `CauseContext` of each open operation. At the limit, the oldest is forgotten."""

    def __init__(self) -> None:
        self._operations: OrderedDict[int, CauseContext] = OrderedDict()

    def get_or_create(self, operation_id: int) -> CauseContext:
        """An operation's context. One that has ended, or is not yet reported, is itself its children's cause."""
        if operation_id not in self._operations:
            self.enter(operation_id, CauseContext(Cause(f"{operation_id:016x}")))
        return self._operations[operation_id]

    def enter(self, operation_id: int, context: CauseContext) -> None:
        if (earlier := self._operations.get(operation_id)) is not None:
            context.decisions = earlier.decisions
            context.child_failure = earlier.child_failure
        elif len(self._operations) >= _MAX_OPERATIONS:
            self._operations.popitem(last=False)
        self._operations[operation_id] = context

    def find(self, operation_id: int) -> CauseContext | None:
        return self._operations.get(operation_id)

    def leave(self, operation_id: int) -> None:
        self._operations.pop(operation_id, None)

    def cause_within(self, operation_id: int | None, at_ns: int) -> Cause:
        """The cause of something that began in this operation at this time."""
        if operation_id is None:
            return Cause(None)
        context = self._operations.get(operation_id)
        if context is None:
            return Cause(f"{operation_id:016x}")
        for made_ns, decision_id in reversed(context.decisions or ()):
            if made_ns <= at_ns:
                return Cause(decision_id, True)
        return context.cause_of_children

    def add_decision(self, operation_id: int, at_ns: int, decision_id: str) -> None:
        context = self.get_or_create(operation_id)
        context.decisions = context.decisions or deque(maxlen=_MAX_DECISIONS)
        context.decisions.append((at_ns, decision_id))
