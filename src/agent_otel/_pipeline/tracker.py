"""Turns spans into operations. Everything here runs under the process lock.

Another library's span is read as late as possible: at a collection, when something beneath it needs its name, or at
its end. Many libraries say what a span is only after starting it.
"""

import dataclasses

from agent_otel._dialects.base import Reading
from agent_otel._pipeline import nesting
from agent_otel._pipeline.contents import copy_content
from agent_otel._pipeline.group import Group, Report
from agent_otel._pipeline.node import Node
from agent_otel._pipeline.observers import Observers
from agent_otel._pipeline.outcome import OK, Outcome
from agent_otel._pipeline.placement import Placer
from agent_otel._pipeline.rivals import Rivals
from agent_otel._pipeline.settling import Settler

_LONG_WALK = 32


class Tracker:
    def __init__(self, placer: Placer, observers: Observers) -> None:
        self._placer, self._observers = placer, observers
        self.rivals = Rivals()
        self.settler = Settler(self.rivals, observers)

    def understand(self, node: Node) -> None:
        """Announce an open span's operation, if the span says enough by now."""
        if node.ended or (node.group is not None and node.group.announced):
            return
        reading = node.read()
        if reading is not None and not reading.tentative:
            self._announce_if_sure(self._bind(node, reading))

    def nearest(self, node: Node | None, agent_beneath: str | None = None) -> Node | None:
        """The nearest span that is an operation, from this one upward. Open spans are read on the way."""
        if node is None or node.group is not None:
            return node
        unbound = []
        while node is not None and node.group is None:
            unbound.append(node)
            node = node.parent
        for ancestor in reversed(unbound):
            if not ancestor.ended and (reading := ancestor.read() or ancestor.guess(agent_beneath)) is not None:
                group = self._attach(ancestor, reading, node)
                if reading.kind != "model":  # what is beneath a call may yet change its name
                    self._announce_if_sure(group)
                node = ancestor
            elif len(unbound) > _LONG_WALK:  # keeps the next walk short
                ancestor.parent = node
        return node

    def end(self, node: Node, outcome: Outcome, end_ns: int) -> None:
        was_abandoned, node.ended = node.ended, True
        if node.filed_under:
            self.rivals.remove(node)
        reading = node.read()
        if reading is None:
            if node.group is None:
                return
            reading = Reading(node.group.operation.kind, node.group.operation.name)
        if outcome.assumed and reading.kind == "model" and reading.usage is not None and reading.usage.output:
            outcome = OK  # the answer was whole; only its stream's clean-up was cut short
        elif reading.cut_short and outcome.status == "ok":
            outcome = Outcome("cancelled")
        report = Report(reading, outcome, node.start_ns, end_ns)
        if reading.streamed_seconds is not None and self.settler.report_stream(node.source, node.parent_id, report):
            return

        group = node.group if was_abandoned and node.group is not None else self._bind(node, reading)
        if group.operation.kind != "model" and (reading.usage is not None or reading.cost is not None):
            self._account_for_usage(node, group, report)
        if self._observers.wanted_content and node.details is None and not group.finished:
            copy_content(node, group.operation, self._observers.wanted_content)
        if reading.awaits_usage and outcome.status == "ok":
            self.settler.await_usage(group, node.source, node.parent_id, report)
        node.parent = node.details = node.call_beneath = None
        if not was_abandoned:
            group.leave(node, end_ns)
        self.settler.report(group, report._replace(spans_several_calls=True) if node.spans_several_calls else report)

    def _account_for_usage(self, node: Node, group: Group, report: Report) -> None:
        """Usage on a span that is no model call counts only where no model span has told of it."""
        reading = report.reading
        if not node.has_model_beneath:
            for unread in self.rivals.unread():  # a stream may outlive its agent
                self.understand(unread)
        is_repeated = node.has_model_beneath or self.settler.was_counted(reading.response_id)
        if not is_repeated:
            node.mark_model_beneath_ancestors()
            if not reading.holds_call:
                return
            call = dataclasses.replace(reading, kind="model", name=reading.model, chain=False)
            own = self._placer.new_group(node, call, group)
            own.open_spans, own.operation.details = 0, None
            self.settler.report(own, report._replace(reading=call))
        reading.usage = reading.cost = None

    def _bind(self, node: Node, reading: Reading) -> Group:
        if node.group is None:
            hint = reading.agent if reading.agent_is_certain else None
            return self._attach(node, reading, self.nearest(node.parent, hint))
        if not node.group.announced and not node.group.finished:
            if node.group.lead is node:
                self._placer.name(node.group, node, reading)
            node.group.operation.name = node.group.operation.name or reading.name
        return node.group

    def _attach(self, node: Node, reading: Reading, above: Node | None) -> Group:
        enclosing = above.group if above is not None else None
        if reading.kind == "model":
            group = self._attach_call(node, reading, above)
            node.mark_call_beneath_ancestors(group)
        elif enclosing is not None and (repeated := nesting.repeated_group(node, reading, enclosing)):
            group = self._join(node, reading, repeated, inner=False)
        else:
            group = self._new_group(node, reading, enclosing)
        node.group = group
        if node.filed_under:
            self.rivals.refile(node, reading)
        return group

    def _attach_call(self, node: Node, reading: Reading, above: Node | None) -> Group:
        if node.call_beneath is not None and node.call_beneath.embedding == reading.embedding:
            group = self._join(node, reading, node.call_beneath.survivor(), inner=False)
            if not group.announced and not node.spans_several_calls:
                group.operation.name = reading.name or group.operation.name
            return group
        if above is None or above.group is None or not nesting.is_within_call(node, reading, above.group):
            return self._new_group(node, reading, above.group if above is not None else None)
        if nesting.is_another_attempt(node, above, above.group):
            return self._split(node, reading, above, above.group)
        above.wraps_call = True
        return self._join(node, reading, above.group.survivor(), inner=True)

    def _new_group(self, node: Node, reading: Reading, enclosing: Group | None) -> Group:
        if enclosing and not (enclosing.announced or enclosing.tentative) and enclosing.operation.name is not None:
            self._observers.announce(enclosing)  # what is beneath it is about to take its id and labels
        return self._placer.new_group(node, reading, enclosing)

    def _join(self, node: Node, reading: Reading, group: Group, *, inner: bool) -> Group:
        self.settler.reopen(group)
        group.join(node, inner=inner)
        if not group.announced:
            group.operation.name = group.operation.name or reading.name
        return group

    def _split(self, node: Node, reading: Reading, above: Node, first: Group) -> Group:
        """A retry: the spans around both attempts pass from the first to the second."""
        second = self._placer.beside(node, reading, first)
        first.has_shared_spans = second.has_shared_spans = True
        second.follows_usage = first.follows_usage or any(report.reading.usage for report in first.reports)
        second.open_spans = 0
        second.join(node, inner=True)
        was_open = first.open_spans > 0
        outer: Node | None = above
        while outer is not None:
            if outer.group is first and not outer.ended:
                first.leave(outer, 0)
                second.join(outer, inner=False)
                outer.group, outer.spans_several_calls = second, True
            elif outer.group is not None:
                break
            outer = outer.parent
        if was_open and not first.open_spans and not first.finished:
            self.settler.settle(first)
        return second

    def _announce_if_sure(self, group: Group) -> None:
        """Of two spans that may be one call, only the first to start is announced while they are open."""
        if not group.tentative and group.operation.name is not None and not self.rivals.of(group, group.start_ns):
            self._observers.announce(group)
