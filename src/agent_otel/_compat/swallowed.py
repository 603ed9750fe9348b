"""From 1.46 the SDK logs and discards any `Exception` that leaves a span processor's hook.

That would take in a time limit which a signal handler raises while we work, and the task would run on. No option turns
it off, but the SDK logs inside its `except` block. So a filter on its logger can raise that exception again.
"""

import logging
import sys
import traceback

from agent_otel._model.interruptions import reraise_interruption

_SDK_LOGGER = "opentelemetry.sdk.trace"


def let_interruptions_through() -> None:
    logging.getLogger(_SDK_LOGGER).addFilter(_reraise_from_our_hook)  # a second call adds nothing


def _reraise_from_our_hook(record: logging.LogRecord) -> bool:
    error = sys.exception()
    if error is not None and record.exc_info and record.exc_info[1] is error:
        modules = (frame.f_globals.get("__name__", "") for frame, _line in traceback.walk_tb(error.__traceback__))
        if any(module.startswith("agent_otel.") for module in modules):
            reraise_interruption(error)
    return True
