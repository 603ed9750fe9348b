"""Puts a cost on each operation that has usage. Runs under the process lock."""

from collections import OrderedDict
from collections.abc import Iterator

from agent_otel._model.operation import Operation
from agent_otel._pipeline.tracked import TrackedOperation
from agent_otel._pricing import bundled
from agent_otel._pricing.book import PriceBook
from agent_otel._runtime import health, log

_MAX_WAITING = 100_000
_MAX_PUT_OFF = 1000
_MAX_WARNINGS = 20


class Costs:
    """Prices operations. The bundled price list loads on a thread, so the first ones wait for it."""

    def __init__(self, book: PriceBook) -> None:
        self._book = book
        self._unknown_models: set[str | None] = set()
        self._has_warned_unmetered = False
        self.is_wanted = True  # if not, the list is not loaded until something asks or many operations wait
        self.waiting: OrderedDict[TrackedOperation, None] = OrderedDict()

    def price(self, tracked: TrackedOperation) -> None:
        """Set the operation's cost, or add it to those that wait."""
        if self._try_pricing(tracked.operation):
            if self.waiting:
                self.waiting.pop(tracked, None)
        elif len(self.waiting) < _MAX_WAITING:
            self.waiting[tracked] = None
        else:
            health.dropped("prices_not_loaded")

    def needs_list(self) -> bool:
        return bool(self.waiting) and self._may_load()

    def take_waiting(self, *, is_last_chance: bool) -> Iterator[TrackedOperation]:
        """Those that can be priced now. At the last chance the others too, with no cost."""
        while self.waiting:
            tracked = next(iter(self.waiting))
            if not self._try_pricing(tracked.operation):
                if not is_last_chance:
                    return
                health.dropped("prices_not_loaded")
            del self.waiting[tracked]
            yield tracked

    def warn_if_unpriced(self, operation: Operation) -> None:
        name = operation.model or operation.response_model
        if operation.cost is not None or name in self._unknown_models or len(self._unknown_models) >= _MAX_WARNINGS:
            return
        if bundled.has_started() and bundled.is_ready():
            self._unknown_models.add(name)
            what = f"the model {name[:128]!r}" if name else "a call that names no model"
            log.warn(f"no price is known for {what}, so it counts as unpriced. OTEL_AGENT_PRICES can add one")

    def warn_unmetered(self, operation: Operation) -> None:
        if self._has_warned_unmetered:
            return
        self._has_warned_unmetered = True
        what = f"a call to {operation.model[:128]!r}" if operation.model else "a model call"
        log.warn(
            f"{what} reported no usage, so it counts as unmetered, and totals leave out its tokens and cost. "
            'An OpenAI stream needs stream_options={"include_usage": True}'
        )

    def _may_load(self) -> bool:
        return self.is_wanted or len(self.waiting) > _MAX_PUT_OFF or bundled.has_started()

    def _try_pricing(self, operation: Operation) -> bool:
        """By the user's price, the provider's charge, the list, or an estimate. False if the list must load first."""
        usage = operation.usage
        reported = operation.reported_cost
        if usage is None:
            operation.cost = reported
            return True
        model = operation.model
        if operation.kind == "model":
            model = operation.name or model
        purchase = (
            model,
            operation.response_model,
            operation.provider,
            operation.server_address,
            operation.service_tier,
        )
        price = self._book.own_price(purchase)
        if price is None and (reported is None or operation.cost_is_estimate):
            if not self._may_load() or not bundled.is_ready():
                operation.cost = None
                return False
            price = self._book.bundled_price(purchase, operation.start_ns)
        operation.cost = reported if price is None else price.cost(usage)
        return True
