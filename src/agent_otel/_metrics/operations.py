"""Counts, durations and tokens of operations."""

import functools
from collections import defaultdict
from typing import NamedTuple

from agent_otel._metrics import catalog
from agent_otel._metrics.board import Board
from agent_otel._metrics.series import folded
from agent_otel._model.operation import Kind, Operation
from agent_otel._model.status import STATUSES
from agent_otel._runtime.health import Labels

# An operation must end under the labels that it started with, so room is kept for statuses that have yet to occur.
_SERIES_OPEN_TO_NEW_NAMES = 1500
_SERIES_OPEN_TO_NEW_STATUSES = 1800
_MAX_UNPROVEN = 400  # combinations that have never succeeded
_MAX_CACHED = 20_000
_STATUS_LABELS: dict[str, Labels] = {status: (("status", status),) for status in STATUSES}


@functools.lru_cache(maxsize=1024)
def _without_agent(labels: Labels) -> Labels:
    return tuple(label for label in labels if label[0] != "agent")


class _Entity(NamedTuple):
    labels: Labels
    proven: bool


class _Family:
    """The instruments of one kind of operation."""

    def __init__(self, board: Board, metrics: catalog.Family) -> None:
        self.keys = metrics.labels
        self.ancestor = metrics.labels[1] if len(metrics.labels) > 1 else None
        self.started, self.ended = board.tallies[metrics.started], board.tallies[metrics.ended]
        self.errors, self.durations = board.tallies[metrics.errors], board.distributions[metrics.duration]

    def count_start(self, labels: Labels) -> None:
        if labels not in self.started.series:
            self.ended.add(labels + _STATUS_LABELS["error"], 0)  # or rate() would miss the first failure
        self.started.add(labels)


class OperationMetrics:
    """A start is counted at the next collection or at the end. By its end we know if a new name deserves a series."""

    def __init__(self, board: Board) -> None:
        self._board = board
        self._families = {kind: _Family(board, metrics) for kind, metrics in catalog.FAMILIES.items()}
        self.start_afresh()

    def start_afresh(self) -> None:
        self._uncounted: dict[Operation, None] = {}
        self._running: dict[Operation, Labels] = {}
        self._entities: dict[tuple[str | None, ...], _Entity] = {}
        self._unproven: defaultdict[Kind, set[Labels]] = defaultdict(set)

    def started(self, operation: Operation) -> None:
        self._uncounted[operation] = None

    def count_starts(self) -> None:
        for operation in list(self._uncounted):
            labels = self._labels(operation.kind, operation, proven=False, may_wait=True)
            if labels is not None:
                del self._uncounted[operation]
                self._running[operation] = labels
                self._families[operation.kind].count_start(labels)

    def ended(self, operation: Operation) -> None:
        kind, status = operation.kind, operation.status or "ok"
        family = self._families[kind]
        ended, labels = family.ended, self._labels(kind, operation, status == "ok") or ()
        if operation in self._uncounted:
            del self._uncounted[operation]
            if len(ended.series) >= _SERIES_OPEN_TO_NEW_STATUSES and (*labels, ("status", status)) not in ended.series:
                ended.report_full()
                labels = folded(labels)
            family.count_start(labels)
        elif operation in self._running:
            labels = self._running.pop(operation)
        else:
            return  # it started in the parent of this forked process
        with_status = labels + _STATUS_LABELS[status]
        ended.add(with_status)
        if status == "error":
            error_type = self._board.admit(self._board.clean(("error_type", operation.error_type)))
            family.errors.add(labels + error_type)
        if (duration := operation.duration_ms) is not None:
            family.durations.record(with_status if kind == "workflow" else labels, duration, operation)

    def usage_known(self, operation: Operation) -> None:
        usage, board = operation.usage, self._board
        if usage is None:
            return
        labels = self._model_labels(operation)
        for metric, counts in (
            (catalog.INPUT_TOKENS, usage.input_by_type()),
            (catalog.OUTPUT_TOKENS, usage.output_by_type()),
        ):
            for token_type, count in counts:
                if count:
                    board.tallies[metric].add((*labels, ("type", token_type)), count)
        if operation.kind == "model":  # another kind's usage may be that of many requests
            labels = _without_agent(labels)
            if usage.input:
                board.distributions[catalog.TOKENS_IN].record(labels, usage.input, operation)
            if usage.output:
                board.distributions[catalog.TOKENS_OUT].record(labels, usage.output, operation)

    def cost_known(self, operation: Operation) -> None:
        labels, tallies = self._model_labels(operation), self._board.tallies
        if operation.cost is None:
            tallies[catalog.UNPRICED].add(labels)
        else:
            tallies[catalog.COST].add(labels, float(operation.cost))

    def _model_labels(self, operation: Operation) -> Labels:
        if operation.kind == "model" and operation in self._running:
            return self._running[operation]
        return self._labels("model", operation, proven=True) or ()

    def _labels(self, kind: Kind, operation: Operation, proven: bool, may_wait: bool = False) -> Labels | None:
        """None when `may_wait`, and the labels depend on whether the operation succeeds."""
        name = operation.name if kind == operation.kind else operation.model or operation.response_model
        family = self._families[kind]
        ancestor = family.ancestor and getattr(operation, family.ancestor)
        key = (kind, name, ancestor, operation.env, operation.tenant)
        entity = self._entities.get(key)
        if entity is not None and (entity.proven or not proven):
            return entity.labels

        board = self._board
        names = board.clean(*zip(family.keys, (name, ancestor), strict=False))
        if may_wait and any(board.guard.awaits_proof(*label) for label in names):
            return None
        surroundings = board.clean(("env", operation.env), ("tenant", operation.tenant))
        labels = board.admit(names, proven=proven) + board.admit(surroundings)
        ended, is_new = family.ended, labels not in family.started.series
        is_junk = is_new and not proven and len(self._unproven[kind]) >= _MAX_UNPROVEN
        if may_wait and is_junk and len(ended.series) < _SERIES_OPEN_TO_NEW_NAMES:
            return None
        if is_junk or (is_new and len(ended.series) >= _SERIES_OPEN_TO_NEW_NAMES):
            ended.report_full()
            return folded(labels)
        if proven:
            self._unproven[kind].discard(labels)
        elif is_new:
            self._unproven[kind].add(labels)
        # Labels that a guardrail changed are not cached, so that each rejection is counted.
        if tuple(value for _, value in labels) == tuple(filter(None, key[1:])) and len(self._entities) < _MAX_CACHED:
            self._entities[key] = _Entity(labels, proven)
        return labels
