"""The handle that `configure()` returns."""

import time
from collections.abc import Callable

from agent_otel._runtime.threads import finishes_by


class Telemetry:
    def __init__(
        self, flush: Callable[[float], bool] | None = None, shutdown: Callable[[], None] | None = None
    ) -> None:
        self._flush, self._shutdown = flush, shutdown

    def flush(self, timeout: float = 5.0) -> bool:
        """Deliver all that waits, within `timeout` seconds. Returns whether it all arrived."""
        flush, deadline = self._flush, time.monotonic() + timeout
        return flush is None or finishes_by(deadline, lambda: flush(deadline))

    def shutdown(self) -> None:
        """Flush, and stop. This also happens when the program exits."""
        if self._shutdown is not None:
            self._shutdown()
        self._flush = None
