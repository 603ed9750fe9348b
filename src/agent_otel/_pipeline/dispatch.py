"""Hands each operation to its run's totals and to every observer. One observer that fails does not stop the others."""

from collections.abc import Callable, Sequence

from agent_otel._model.events import AgentEvent, EventContext
from agent_otel._model.operation import NOTHING, Operation, Totals
from agent_otel._model.protocols import Content, Observer
from agent_otel._pipeline.costs import Costs
from agent_otel._pipeline.merge import take_late_usage
from agent_otel._pipeline.tracked import ENDED, STARTED, SpanResult, Stage, TrackedOperation
from agent_otel._runtime.guard import guarded, report_bug

Hooks = list[Callable[[Operation], None]]


def _hooks_named(name: str, observers: Sequence[Observer]) -> list[Callable[..., None]]:
    """Those that an observer has overridden."""
    hooks = (getattr(observer, name) for observer in observers)
    return [hook for hook in hooks if hook.__func__ is not getattr(Observer, name)]


class Dispatcher:
    """The pipeline's last step. If a signal handler's exception interrupts it, the same call carries on from there."""

    def __init__(self, observers: Sequence[Observer], costs: Costs) -> None:
        self._observers = observers
        self.costs = costs
        self.wanted_content: Content = frozenset().union(*(observer.wanted_content for observer in observers))
        self.failures_are_exported = False  # whether sampling keeps their traces
        self._started: Hooks = _hooks_named("started", observers)
        self._ended: Hooks = _hooks_named("ended", observers)
        self._usage_known: Hooks = _hooks_named("usage_known", observers)
        self._cost_known: Hooks = _hooks_named("cost_known", observers)
        self._event_occurred = [guarded(hook) for hook in _hooks_named("event_occurred", observers)]

    def count(self, tracked: TrackedOperation) -> None:
        """Price an operation, and put it in its run's totals. A later call corrects them."""
        operation = tracked.operation
        if operation.cost_is_estimate and not operation.reported_cost:  # a library's 0 is for a model it does not know
            operation.reported_cost = None
        if operation.usage is not None or operation.reported_cost is not None:
            operation.is_unmetered = False
            if self.costs.waiting:
                self.price_waiting()
            self.costs.price(tracked)
        elif operation.kind == "model":
            operation.is_unmetered = operation.status == "ok"
        totals = operation.totals()
        operation.run.note_step(operation)
        if operation.budgets:
            _charge(tracked, totals)
        operation.run.replace(tracked.counted, totals)
        tracked.counted = totals

    def uncount(self, tracked: TrackedOperation) -> None:
        """Take an operation out of its run's totals, since it has turned out to be a twin."""
        run = tracked.operation.run
        self.costs.waiting.pop(tracked, None)
        run.forget_step(tracked.operation)
        _charge(tracked, NOTHING)
        run.replace(tracked.counted, NOTHING)
        tracked.counted = NOTHING

    def count_apart(self, twin: TrackedOperation, kept: TrackedOperation) -> None:
        """Keep a twin in the totals of its own run, but not in a budget that has the other too."""
        operation = twin.operation
        for budget in set(operation.budgets).intersection(kept.operation.budgets):
            budget.replace(twin.counted, NOTHING)
        operation.budgets = tuple(budget for budget in operation.budgets if budget not in kept.operation.budgets)
        self.count(twin)

    def start(self, tracked: TrackedOperation) -> None:
        if tracked.stage < STARTED:
            _advance(tracked, STARTED, self._started)

    def end(self, tracked: TrackedOperation) -> None:
        if tracked.stage is ENDED:
            return
        operation = tracked.operation
        if operation.kind == "model":
            if tracked.stage < STARTED:
                operation.name = operation.name or operation.model or operation.response_model
            operation.model = operation.name or operation.model
            if tracked.merged_into is not None:  # its usage, or the lack of it, counts with its twin
                operation.is_unmetered = False
            if operation.is_unmetered:
                self.costs.warn_unmetered(operation)
        if self.failures_are_exported and operation.status in ("error", "refused"):
            operation.exported = True
        hooks = self._ended
        if operation.usage is not None or operation.reported_cost is not None:
            hooks = self._usage_hooks(tracked) + hooks
        if tracked.stage < STARTED:
            hooks = self._started + hooks
        _advance(tracked, ENDED, hooks)
        tracked.results = {}
        tracked.lead = None
        operation.details = None

    def add_late_usage(self, tracked: TrackedOperation, result: SpanResult) -> None:
        """For a span that ends after observers have seen its operation end."""
        if take_late_usage(tracked.operation, result):
            self.count(tracked)
            _advance(tracked, ENDED, self._usage_hooks(tracked))

    def price_waiting(self, *, is_last_chance: bool = False) -> None:
        """Price what has waited for the price list. At the last chance, what still has no price goes without."""
        for tracked in self.costs.take_waiting(is_last_chance=is_last_chance):
            totals = tracked.operation.totals()
            if tracked.merged_into is None or tracked.operation.has_usage:
                _charge(tracked, totals)
                tracked.operation.run.replace(tracked.counted, totals)
                tracked.counted = totals
            if tracked.stage is ENDED and tracked.operation.has_usage:
                self.costs.warn_if_unpriced(tracked.operation)
                _advance(tracked, ENDED, self._cost_known)

    def event_occurred(self, event: AgentEvent, where: EventContext) -> None:
        for hook in self._event_occurred:
            hook(event, where)

    def tick(self) -> None:
        for observer in self._observers:
            guarded(observer.tick)()

    def flush(self) -> None:
        for observer in self._observers:
            guarded(observer.flush)()

    def _usage_hooks(self, tracked: TrackedOperation) -> Hooks:
        if tracked in self.costs.waiting:
            return self._usage_known
        if tracked.operation.cost is None:
            self.costs.warn_if_unpriced(tracked.operation)
        return self._usage_known + self._cost_known


def _charge(tracked: TrackedOperation, totals: Totals) -> None:
    """Correct the operation's share of each of its budgets."""
    operation = tracked.operation
    for budget in operation.budgets:
        if operation.kind == "tool" and tracked.counted is NOTHING and totals is not NOTHING:
            budget.note_tool_call(operation)
        budget.replace(tracked.counted, totals)


def _advance(tracked: TrackedOperation, stage: Stage, hooks: Hooks) -> None:
    for hook in hooks[tracked.hooks_called :]:
        try:
            hook(tracked.operation)
        except Exception as error:
            report_bug(hook, error)
        tracked.hooks_called += 1
    tracked.hooks_called = 0
    tracked.stage = stage
