"""Puts a cost on each operation that has usage. Runs under the process lock."""

from collections import deque
from collections.abc import Callable

from agent_otel._model.operation import Operation
from agent_otel._pricing import bundled
from agent_otel._pricing.book import PriceBook
from agent_otel._runtime import health, log

_MAX_WAITING = 100_000
_MAX_PUT_OFF = 1000
_MAX_WARNINGS = 20


class Costing:
    def __init__(self, book: PriceBook, on_priced: Callable[[Operation], None]) -> None:
        self._book, self._on_priced = book, on_priced
        self.is_wanted = True
        self._unknown_models: set[str | None] = set()
        self.waiting: deque[Operation] = deque()  # for the bundled prices to load

    def price(self, operation: Operation) -> None:
        own = self._book.own_price(operation.model, operation.response_model)
        if own is not None and operation.usage is not None:
            operation.cost = own.cost(operation.usage)
        elif operation.reported_cost is not None:
            operation.cost = operation.reported_cost
        elif self.is_wanted and not self.waiting and bundled.is_ready():
            self._use_bundled_price(operation)
        elif len(self.waiting) < _MAX_WAITING:
            self.waiting.append(operation)
            self.catch_up()
            return
        else:
            health.dropped("prices_not_loaded")
        self._on_priced(operation)

    def is_due(self) -> bool:
        return bool(self.waiting) and (self.is_wanted or len(self.waiting) > _MAX_PUT_OFF or bundled.has_started())

    def give_up(self) -> None:
        """The process is ending before the prices have loaded."""
        while self.waiting:
            health.dropped("prices_not_loaded")
            self._on_priced(self.waiting.popleft())

    def catch_up(self) -> None:
        while self.is_due() and bundled.is_ready():
            self._use_bundled_price(operation := self.waiting.popleft())
            self._on_priced(operation)

    def _use_bundled_price(self, it: Operation) -> None:
        price = self._book.bundled_price(it.model, it.response_model, it.provider, it.start_ns)
        if price is not None and it.usage is not None:
            it.cost = price.cost(it.usage)
            return
        name = it.model or it.response_model
        if name not in self._unknown_models and len(self._unknown_models) < _MAX_WARNINGS:
            self._unknown_models.add(name)
            what = f"the model {name[:128]!r}" if name else "a call that names no model"
            log.warn(f"no price is known for {what}, so it counts as unpriced. OTEL_AGENT_PRICES can add one")
