"""Works out how a span ended."""

import sys
from typing import NamedTuple

from opentelemetry.sdk.trace import ReadableSpan
from opentelemetry.trace import StatusCode

from agent_otel._compat.spans import attributes_of
from agent_otel._dialects import quirks
from agent_otel._dialects.base import Attributes
from agent_otel._dialects.fields import first_text
from agent_otel._model import keys
from agent_otel._model.protocols import KILL_MESSAGE, Killed
from agent_otel._model.status import STATUSES, Status, status_of_error_type, status_of_exception, without_module
from agent_otel._model.values import encodable

_MAX_MESSAGE_LENGTH = 4096
_UNSET = StatusCode.UNSET


class Outcome(NamedTuple):
    """How one span ended."""

    status: Status
    error_type: str | None = None
    error_message: str | None = None
    is_assumed: bool = False  # nothing on the span says so; it ended while a cancellation passed through


OK = Outcome("ok")
CANCELLED = Outcome("cancelled")
ABANDONED = Outcome("abandoned")


def outcome_of(span: ReadableSpan, code: StatusCode, attributes: Attributes, passing: BaseException | None) -> Outcome:
    """`passing` is the exception that was being raised as the span ended. The SDK records no cancellation."""
    if code is _UNSET and passing is None and keys.STATUS not in attributes and quirks.LEVEL_KEY not in attributes:
        return OK
    declared = attributes.get(keys.STATUS)
    if declared is not None and declared != "error" and declared in STATUSES:
        return Outcome(declared)
    if quirks.is_stream_left_early(span.status):
        return CANCELLED
    if code is StatusCode.ERROR or (code is _UNSET and quirks.has_error_level(attributes)):
        return _outcome_of_error(span, attributes, passing)
    if code is _UNSET and passing is not None:
        passing_status = status_of_exception(passing)
        if passing_status in ("cancelled", "interrupted"):
            return Outcome(passing_status, is_assumed=True)
    return OK


def _outcome_of_error(span: ReadableSpan, attributes: Attributes, passing: BaseException | None) -> Outcome:
    """For a span that is marked as failed, which libraries also do for a cancellation or a pause."""
    raised = next((event.attributes for event in reversed(span.events) if event.name == "exception"), None) or {}
    error_type = first_text(attributes, keys.ERROR_TYPE) or first_text(raised, "exception.type")
    if error_type is not None:
        error_type = without_module(error_type)
    status = status_of_error_type(error_type)
    # The class itself shows a subclass of a framework's interrupt, which its name does not.
    if passing is not None and error_type in (None, type(passing).__name__) and status_of_exception(passing) != "ok":
        status = status_of_exception(passing)
    if status != "error":
        return Outcome(status)
    message = first_text(raised, "exception.message") or span.status.description
    if not message:
        return Outcome(status, error_type)
    if error_type == Killed.__name__ and KILL_MESSAGE in message:  # and not the application's class of that name
        return CANCELLED
    return Outcome(status, error_type, encodable(message[:_MAX_MESSAGE_LENGTH]))


def has_failed(span: ReadableSpan) -> bool:
    """Whether it ended in an error or a refusal. Sampling asks this, so that it agrees with the metrics."""
    attributes = attributes_of(span)
    return outcome_of(span, span.status.status_code, attributes, sys.exception()).status in ("error", "refused")
