"""Chooses which operations and events are logged. The lines themselves are made later, on the queue's thread."""

import logging
from collections.abc import Callable
from typing import NamedTuple

from agent_otel._delivery.sizes import size_of
from agent_otel._model.events import (
    AgentEvent,
    Decision,
    Event,
    EventContext,
    Feedback,
    LimitReached,
    Refusal,
    Score,
    Signal,
)
from agent_otel._model.operation import Operation
from agent_otel._model.protocols import Observer
from agent_otel._model.values import Json

_ENTRY_BYTES = 800
_LEVELS = {"error": logging.ERROR, "refused": logging.WARNING, "abandoned": logging.WARNING}


class Entry(NamedTuple):
    """A log line that waits on the queue, not yet redacted or encoded."""

    time_ns: int
    level: int
    event: str
    about: Operation | EventContext
    content: dict[str, Json]


class LogObserver(Observer):
    """Queues an entry for each start, end and event that the logger's level lets through."""

    links_to_traces = True

    def __init__(self, logger: logging.Logger, put: Callable[[Entry, int], None]) -> None:
        self._logger = logger
        self._put = put

    def started(self, operation: Operation) -> None:
        self._log(Entry(operation.start_ns, logging.INFO, f"{operation.kind}.execute.start", operation, {}))

    def ended(self, operation: Operation) -> None:
        if operation.status == "error":
            event = f"{operation.kind}.execute.failed"
        else:
            event = f"{operation.kind}.execute.completed"
        content: dict[str, Json] = {
            "duration_ms": operation.duration_ms and round(operation.duration_ms, 3),
            "error_message": operation.error_message,
            "reason": operation.refusal,
        }
        if operation.usage is not None:
            content |= {"input_tokens": operation.usage.input, "output_tokens": operation.usage.output}
        level = _LEVELS.get(operation.status or "", logging.INFO)
        self._log(Entry(operation.end_ns or operation.start_ns, level, event, operation, content))

    def event_occurred(self, occurred: AgentEvent, where: EventContext) -> None:
        level = logging.INFO
        content: dict[str, Json] = {}
        match occurred:
            case Event(event, fields):
                content["fields"] = dict(fields) or None
            case Decision(description, chosen, alternatives, reasoning):
                event = "decision"
                content = {"description": description, "chosen": chosen}
                content |= {"alternatives": alternatives, "reasoning": reasoning}
            case Refusal(reason):
                event = "refuse"
                level = logging.WARNING
                content["reason"] = reason
            case Score(scorer, value, bounds, comment, label):
                event = "score"
                content = {"scorer": scorer, "value": value, "range": [*bounds], "label": label, "comment": comment}
            case Feedback(feedback_type, source, rating, rating_bounds, comment):
                event = "feedback"
                content = {"feedback_type": feedback_type, "source": source, "value": rating}
                content |= {"range": list(rating_bounds or ()) or None, "comment": comment}
            case Signal(signal_type, text):
                event = f"signal.{signal_type}"
                content["text"] = text
            case LimitReached(limit, action, allowed, used):
                event = "limit.exceeded"
                level = logging.WARNING
                content = {"reason": limit, "action": action, "allowed": allowed, "used": used}
            case _:
                return
        self._log(Entry(where.time_ns, level, event, where, content))

    def _log(self, entry: Entry) -> None:
        # Not `isEnabledFor`, which may wait for the lock of `logging`.
        if entry.level >= self._logger.getEffectiveLevel() and entry.level > self._logger.manager.disable:
            self._put(entry, _ENTRY_BYTES + size_of(entry.content.values()))
