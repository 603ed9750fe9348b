"""Runs the pages' queries side by side, each on a read-only store of its own."""

import contextlib
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Concatenate, ParamSpec, TypeVar

from agent_otel._readers.store_access import Choices, choices
from agent_otel.store import StoreError, TelemetryStore, open_store

P = ParamSpec("P")
T = TypeVar("T")
_THREADS = 4
_QUICK_SECONDS = 0.03
_MENUS_KEPT_SECONDS = 30


class Stores:
    """A few connections to one location. They are opened on demand, so the store need not exist yet."""

    def __init__(self, location: str | None) -> None:
        self.location = location
        self._threads = ThreadPoolExecutor(_THREADS, "dashboard")
        self._idle: list[TelemetryStore] = []
        self._kept_menus: Choices | None = None
        self._menus_read_at = 0.0

    def start(
        self, query: Callable[Concatenate[TelemetryStore, P], T], /, *args: P.args, **kwargs: P.kwargs
    ) -> Future[T]:
        def run() -> T:
            try:
                store = self._idle.pop()
            except IndexError:
                store = open_store(self.location, read_only=True)
            try:
                return query(store, *args, **kwargs)
            finally:
                self._idle.append(store)

        return self._threads.submit(run)

    def ask(self, query: Callable[Concatenate[TelemetryStore, P], T], /, *args: P.args, **kwargs: P.kwargs) -> T:
        return self.start(query, *args, **kwargs).result()

    def menus(self) -> Choices:
        """The filters' values. Where they are slow to read, they are kept."""
        return self._kept_menus or self._read_menus()

    def renew_menus(self) -> None:
        """Called after a page has been sent, so that none waits for it."""
        if self._kept_menus is not None and time.monotonic() - self._menus_read_at > _MENUS_KEPT_SECONDS:
            with contextlib.suppress(StoreError):  # the next page says what is wrong
                self._read_menus()

    def close(self) -> None:
        self._threads.shutdown(cancel_futures=True)
        while self._idle:
            self._idle.pop().close()

    def _read_menus(self) -> Choices:
        self._menus_read_at = time.monotonic()
        return self.ask(self._keep_menus_if_slow)

    def _keep_menus_if_slow(self, store: TelemetryStore) -> Choices:
        started = time.monotonic()
        menus = choices(store)
        if time.monotonic() - started < _QUICK_SECONDS:
            self._kept_menus = None
        else:
            self._kept_menus = menus
        return menus
