"""Ends operations. A call waits while another span may still describe it, since a counter cannot be corrected."""

import time
from collections import OrderedDict

from agent_otel._model import keys
from agent_otel._model.model_names import family
from agent_otel._pipeline.group import Group, Report, note_model
from agent_otel._pipeline.observers import Observers
from agent_otel._pipeline.recent import Recent
from agent_otel._pipeline.rivals import Rivals
from agent_otel._pipeline.streams import Streams

_TWIN_WAIT_SECONDS = 30
_STREAM_WAIT_SECONDS = 600
_MAX_HELD = 4096


class Settler:
    def __init__(self, rivals: Rivals, observers: Observers) -> None:
        self._rivals, self._observers = rivals, observers
        self._recent, self._streams = Recent(), Streams()
        self._held: OrderedDict[Group, float] = OrderedDict()  # since when
        self._held_by_root: dict[Group, dict[Group, None]] = {}

    def report(self, group: Group, report: Report) -> None:
        """One of the group's spans has ended."""
        if group.finished:
            self._add_late(group, report)
            return
        group.reports += (report,)
        if not group.open_spans:
            self.settle(group)

    def await_usage(self, group: Group, source: str, parent_id: int, report: Report) -> None:
        self._streams.add(group, (source, family(report.reading.model)), parent_id, report.end_ns)

    def report_stream(self, source: str, parent_id: int, report: Report) -> bool:
        """Give a stream's usage to its request. False if there is no such request."""
        reading = report.reading
        group = self._recent.with_id(reading.response_id)
        if group is None or source not in group.sources or group.has_streamed:
            began_ns = report.end_ns - int((reading.streamed_seconds or 0) * 1e9)
            group = self._streams.find((source, family(reading.model)), parent_id, began_ns)
        if group is None:
            return False
        self._streams.discard(group)
        group = group.survivor()
        group.has_streamed = True
        self.reopen(group)
        self.report(group, report._replace(start_ns=group.start_ns))
        return True

    def was_counted(self, response_id: str | None) -> bool:
        return self._recent.with_id(response_id) is not None

    def reopen(self, group: Group) -> None:
        """A span has joined a group that may have been waiting."""
        if group in self._held:
            self._unhold(group)
            self._recent.remove(group)

    def settle(self, group: Group) -> None:
        group.summarize()
        kind = group.operation.kind
        is_ours = keys.SCOPE in group.sources
        while (kind == "model" or (kind == "tool" and not is_ours)) and (twin := self._recent.twin_of(group)):
            group, is_ours = self._merge(group, twin), True
            if group.finished:
                self._recent.add(group)
                return
        if group in self._held_by_root:  # so that a run ends after all that it holds
            for beneath in list(self._held_by_root[group]):
                if not self._awaits_usage(beneath):
                    self._release(beneath)
        if kind in ("model", "tool") and (self._awaits_usage(group) or self._rivals.of(group, group.end_ns)):
            self._hold(group)
        else:
            self._observers.finish(group)
            if kind == "model":
                self._recent.add(group)
        while self._held and (len(self._held) > _MAX_HELD or self._is_due(next(iter(self._held)))):
            self._release(next(iter(self._held)))

    def release_due(self, *, flushing: bool = False) -> None:
        for group in list(self._held):
            if self._is_due(group) or (flushing and not self._would_count_twice(group)):
                self._release(group)

    def release_all(self) -> None:
        for group in list(self._held):
            self._release(group)

    def _awaits_usage(self, group: Group) -> bool:
        return group.operation.usage is None and group in self._streams

    def _is_due(self, group: Group) -> bool:
        waited = time.monotonic() - self._held[group]
        if self._awaits_usage(group):
            return waited > _STREAM_WAIT_SECONDS
        return waited > _TWIN_WAIT_SECONDS or not self._rivals.of(group, group.end_ns)

    def _would_count_twice(self, group: Group) -> bool:
        rivals = self._rivals.of(group, group.end_ns)
        return not group.announced and any(node.group is not None and node.group.announced for node in rivals)

    def _hold(self, group: Group) -> None:
        self._held[group] = time.monotonic()
        self._recent.add(group)
        if group.root is not None:
            self._held_by_root.setdefault(group.root, {})[group] = None

    def _unhold(self, group: Group) -> None:
        if self._held.pop(group, None) is not None and group.root is not None:
            del self._held_by_root[group.root][group]
            if not self._held_by_root[group.root]:
                del self._held_by_root[group.root]

    def _release(self, group: Group) -> None:
        self._unhold(group)
        self._observers.finish(group)

    def _merge(self, group: Group, twin: Group) -> Group:
        """The one that observers have seen goes on; otherwise the outer one, which knows its agent."""
        self._recent.remove(twin)
        self._unhold(twin)
        kept, absorbed = sorted((group, twin), key=lambda it: (not it.finished, not it.announced, it.start_ns))
        reports = absorbed.reports
        kept.absorb(absorbed)
        if absorbed.announced:  # its start was counted, so it must end; its usage counts with the other
            absorbed.operation.usage = absorbed.operation.reported_cost = None
            self._observers.finish(absorbed)
        if kept.finished:
            for report in reports:
                self._add_late(kept, report)
        else:
            kept.reports += reports
            kept.summarize()
        return kept

    def _add_late(self, group: Group, report: Report) -> None:
        operation, reading = group.operation, report.reading
        is_new = operation.usage is None and operation.reported_cost is None and not report.spans_several_calls
        if is_new and reading.usage is not None:
            operation.usage, operation.reported_cost = reading.usage, reading.cost
            note_model(operation, reading)
            self._observers.usage_known(group)
