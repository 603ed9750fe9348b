"""Hands each operation to every observer. One that fails does not stop the others."""

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

from agent_otel._model.events import AgentEvent, EventContext
from agent_otel._model.protocols import Content, Observer
from agent_otel._pipeline.costing import Costing
from agent_otel._pipeline.group import Group
from agent_otel._pipeline.totals import RunTotals
from agent_otel._pricing.book import PriceBook
from agent_otel._runtime.guard import guarded, report_bug

T = TypeVar("T")


def _hooks(observers: Sequence[Observer], name: str) -> list[Callable[..., None]]:
    """Those that do something."""
    hooks = (getattr(observer, name) for observer in observers)
    return [hook for hook in hooks if hook.__func__ is not getattr(Observer, name)]


def _tell(hooks: Sequence[Callable[[T], None]], subject: T) -> None:
    for hook in hooks:
        try:
            hook(subject)
        except Exception as error:
            report_bug(hook, error)


class Observers:
    def __init__(self, observers: Sequence[Observer], prices: PriceBook) -> None:
        self._all = observers = [*observers, RunTotals()]
        self.wanted_content: Content = frozenset().union(*(observer.wanted_content for observer in observers))
        self.failures_are_exported = False
        self.costing = Costing(prices, functools.partial(_tell, _hooks(observers, "cost_known")))
        self._started, self._ended = _hooks(observers, "started"), _hooks(observers, "ended")
        self._used = [*_hooks(observers, "usage_known"), self.costing.price]
        self._noted = [guarded(hook) for hook in _hooks(observers, "event_occurred")]

    def announce(self, group: Group) -> None:
        if not group.announced:
            group.announced, group.tentative = True, False
            _tell(self._started, group.operation)

    def finish(self, group: Group) -> None:
        operation = group.operation
        if operation.kind == "model":
            if not group.announced:
                operation.name = operation.name or operation.model or operation.response_model
            operation.model = operation.name or operation.model
        if operation.status != "ok":
            operation.exported |= self.failures_are_exported and operation.status in ("error", "refused")
        if not group.announced:
            self.announce(group)
        if operation.usage is not None or operation.reported_cost is not None:
            _tell(self._used, operation)
        _tell(self._ended, operation)
        group.finished, group.reports, group.lead, operation.details = True, (), None, None

    def usage_known(self, group: Group) -> None:
        _tell(self._used, group.operation)

    def event_occurred(self, fact: AgentEvent, occasion: EventContext) -> None:
        for hook in self._noted:
            hook(fact, occasion)

    def tick(self) -> None:
        for observer in self._all:
            guarded(observer.tick)()

    def flush(self) -> None:
        for observer in self._all:
            guarded(observer.flush)()
