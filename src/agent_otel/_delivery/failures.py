"""The ways in which a delivery fails, and how they are reported.

A sender raises a `Failure`. Its text is shown to the user, so it holds no secret.
"""

import logging
import time

from agent_otel._model.events import Event
from agent_otel._runtime import active, health, log

_QUIET_SECONDS = 600


class Failure(Exception):
    """A batch was not delivered. The subclass tells the queue what to do next."""


class Retry(Failure):
    """A passing failure: send the batch again later, and no sooner than `after_seconds` if that is given."""

    def __init__(self, cause: str, after_seconds: float | None = None) -> None:
        super().__init__(cause)
        self.after_seconds = after_seconds


class Refused(Failure):
    """A permanent failure: drop the batch. `count` is how much was refused, where that is not one for each item."""

    def __init__(self, cause: str, count: int | None = None) -> None:
        super().__init__(cause)
        self.count = count


class NotFound(Refused):
    """The destination answered HTTP 404."""


class Unsupported(Refused):
    """The destination takes nothing of this kind."""


class TooLarge(Failure):
    """The batch is too large: split it, or drop it if it is a single item."""


class DestinationState:
    """Whether a destination is up or failing. `cause` is the latest failure, or None while it is up.

    Each change gives one log line, one event and a change of its gauge.
    """

    def __init__(self, name: str, where: str) -> None:
        self._name = name
        self._where = where
        self.cause: str | None = None
        self._failure_was_logged = False
        self._latest_refusal = -float(_QUIET_SECONDS)

    def succeeded(self) -> None:
        health.count(health.EXPORTS, destination=self._name, outcome="ok")
        health.set_level(health.DESTINATION_UP, 1, destination=self._name)
        if self.cause is not None and self._failure_was_logged:
            self._report("recovered", f"{self._name} reach {self._where} again")
        self.cause = None

    def failed(self, failure: Failure) -> None:
        is_refusal = isinstance(failure, Refused)
        health.count(health.EXPORTS, destination=self._name, outcome="refused" if is_refusal else "retry")
        health.set_level(health.DESTINATION_UP, 0, destination=self._name)
        # A receiver that refuses every other batch must not fill the log.
        is_new_refusal = is_refusal and time.monotonic() - self._latest_refusal >= _QUIET_SECONDS
        if self.cause is None:
            self._failure_was_logged = not is_refusal or is_new_refusal
            if self._failure_was_logged:
                if is_refusal:
                    outcome = "What it refuses is dropped"
                else:
                    outcome = "They wait, and are tried again"
                self._report("failed", f"{self._name} do not reach {self._where}: {failure}. {outcome}", str(failure))
        elif is_new_refusal:  # the last line said that they wait
            log.warn(f"{self._name} are refused by {self._where}: {failure}. What it refuses is dropped")
        if is_refusal:
            self._latest_refusal = time.monotonic()
        self.cause = str(failure)

    def _report(self, change: str, message: str, cause: str | None = None) -> None:
        log.say(logging.WARNING, message)
        if active.runtime is not None:
            active.runtime.note(Event(f"agent_otel.destination.{change}", {"destination": self._name, "cause": cause}))
