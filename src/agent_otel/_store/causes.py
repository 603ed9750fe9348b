"""What led to each entry: the latest decision before it, or else the nearest tool call, delegation or run around it."""

from collections import OrderedDict, deque
from dataclasses import dataclass
from typing import NamedTuple

_MAX_DECISIONS = 8  # an operation is sometimes understood only after later decisions
_MAX_OPERATIONS = 100_000


class Cause(NamedTuple):
    id: str | None
    is_event: bool = False


@dataclass(slots=True)
class Place:
    passed_down: Cause
    decisions: deque[tuple[int, str]] | None = None
    failure_beneath: tuple[str | None, str] | None = None  # its error type, and its error event


class Causes:
    def __init__(self) -> None:
        self._places: OrderedDict[int, Place] = OrderedDict()

    def place(self, operation_id: int) -> Place:
        """A parent that has ended, or is not yet understood, stands for itself."""
        if operation_id not in self._places:
            self.enter(operation_id, Place(Cause(f"{operation_id:016x}")))
        return self._places[operation_id]

    def enter(self, operation_id: int, place: Place) -> None:
        if (earlier := self._places.get(operation_id)) is not None:
            place.decisions, place.failure_beneath = earlier.decisions, earlier.failure_beneath
        elif len(self._places) >= _MAX_OPERATIONS:
            self._places.popitem(last=False)
        self._places[operation_id] = place

    def find(self, operation_id: int) -> Place | None:
        return self._places.get(operation_id)

    def leave(self, operation_id: int) -> None:
        self._places.pop(operation_id, None)

    def within(self, operation_id: int | None, at_ns: int) -> Cause:
        if operation_id is None:
            return Cause(None)
        place = self._places.get(operation_id)
        if place is None:
            return Cause(f"{operation_id:016x}")
        earlier = (Cause(decision, True) for made_ns, decision in reversed(place.decisions or ()) if made_ns <= at_ns)
        return next(earlier, place.passed_down)

    def decided(self, operation_id: int, at_ns: int, decision_id: str) -> None:
        place = self.place(operation_id)
        place.decisions = place.decisions or deque(maxlen=_MAX_DECISIONS)
        place.decisions.append((at_ns, decision_id))
