"""Finds the cause of each entry, for `explain`.

The cause is the latest decision before it, or else the nearest tool call, delegation or run around it.
"""

from collections import OrderedDict, deque
from dataclasses import dataclass
from typing import NamedTuple

from agent_otel._model import keys, tool_results
from agent_otel._model.operation import Operation

_MAX_DECISIONS = 8  # more than the latest, since an operation may be reported only after later decisions
_MAX_OPERATIONS = 100_000
_VAGUE_TYPES = (keys.UNKNOWN_ERROR_TYPE, tool_results.ERROR_TYPE)  # they say that it failed, and no more
_QUOTED_LENGTHS = (8, 60)  # a shorter message could be part of any other; a wrapper may cut a longer one


class Cause(NamedTuple):
    """The id of the entry that led to another, and whether that entry is an event."""

    id: str | None
    is_event: bool = False


class Failure(NamedTuple):
    """A failed operation, as far as those around it need to know."""

    error_id: str
    kind: str
    error_type: str | None
    quotable: str  # the start of its message


@dataclass(slots=True)
class CauseContext:
    """What one open operation contributes to the causes of the entries within it."""

    cause_of_children: Cause
    decisions: deque[tuple[int, str]] | None = None
    child_failure: Failure | None = None  # the latest
    last_failure: Failure | None = None  # that of the last work within it, if that failed

    def echoed_by(self, failed: Operation) -> Failure | None:
        """The failure within this operation that its own failure merely passes up, wrapped or not.

        Many libraries record no chain of exceptions. There it is the last work's, if the error says nothing of its own,
        or quotes that one, or if that was a model call, without which an agent cannot go on.
        """
        child = self.child_failure
        types = (None, failed.error_type, *failed.error_causes)
        if child is not None and (failed.error_type is None or child.error_type in types):
            return child
        last = self.last_failure
        if last is None or (failed.details is not None and failed.details.is_ours):
            return None
        is_quoted = len(last.quotable) >= _QUOTED_LENGTHS[0] and last.quotable in (failed.error_message or "")
        if is_quoted or last.kind == "model" or failed.error_type in (None, *_VAGUE_TYPES):
            return last
        return None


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
            context.last_failure = earlier.last_failure
        elif len(self._operations) >= _MAX_OPERATIONS:
            self._operations.popitem(last=False)
        self._operations[operation_id] = context

    def find(self, operation_id: int) -> CauseContext | None:
        return self._operations.get(operation_id)

    def note_end(self, operation: Operation, error_id: str | None) -> None:
        """Tell the operation around it. A step often ends well although the call within it has failed."""
        if operation.parent_id is None:
            return
        if error_id is not None:
            quotable = (operation.error_message or "")[: _QUOTED_LENGTHS[1]]
            parent = self.get_or_create(operation.parent_id)
            parent.child_failure = parent.last_failure = Failure(
                error_id, operation.kind, operation.error_type, quotable
            )
        elif operation.kind == "step" and (own := self.find(operation.id)) is not None and own.last_failure:
            self.get_or_create(operation.parent_id).last_failure = own.last_failure
        elif (around := self.find(operation.parent_id)) is not None:
            around.last_failure = None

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
