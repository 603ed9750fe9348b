"""How a span ended."""

from typing import NamedTuple

from opentelemetry.sdk.trace import ReadableSpan
from opentelemetry.trace import StatusCode

from agent_otel._dialects.base import Attributes
from agent_otel._dialects.fields import first_text
from agent_otel._model import keys
from agent_otel._model.protocols import KILL_MESSAGE, Killed
from agent_otel._model.status import STATUSES, Status, status_of_error_type, status_of_exception, without_module
from agent_otel._model.values import encodable

_MAX_MESSAGE_LENGTH = 4096
_LOGFIRE_ERROR = 17
_UNSET = StatusCode.UNSET
_LOGFIRE_LEVEL = "logfire.level_num"


class Outcome(NamedTuple):
    status: Status
    error_type: str | None = None
    error_message: str | None = None
    assumed: bool = False  # nothing on the span says so; it ended while a cancellation passed through


OK = Outcome("ok")
ABANDONED = Outcome("abandoned")


def is_unremarkable(span: ReadableSpan, attributes: Attributes) -> bool:
    """Nothing on it says how it ended, as with most."""
    return span.status.status_code is _UNSET and keys.STATUS not in attributes and _LOGFIRE_LEVEL not in attributes


def status_code(span: ReadableSpan, attributes: Attributes) -> StatusCode:
    """Logfire marks a failure by its level, and sets the status only on the copy that it exports."""
    code, level = span.status.status_code, attributes.get(_LOGFIRE_LEVEL)
    return StatusCode.ERROR if code is StatusCode.UNSET and isinstance(level, int) and level >= _LOGFIRE_ERROR else code


def outcome_of(span: ReadableSpan, attributes: Attributes, passing: BaseException | None = None) -> Outcome:
    """`passing` is the exception that was being raised as the span ended. The SDK records no cancellation."""
    if passing is None and is_unremarkable(span, attributes):
        return OK
    declared = attributes.get(keys.STATUS)
    if declared is not None and declared != "error" and declared in STATUSES:
        return Outcome(declared)
    code = status_code(span, attributes)
    passing_status = "ok" if passing is None else status_of_exception(passing)
    if code is not StatusCode.ERROR:
        is_cut_short = code is StatusCode.UNSET and passing_status in ("cancelled", "interrupted")
        return Outcome(passing_status, assumed=True) if is_cut_short else OK

    if span.status.description == "abandoned stream":  # the official instrumentors, on a stream that was left early
        return Outcome("cancelled")
    raised = next((event.attributes for event in reversed(span.events) if event.name == "exception"), None) or {}
    error_type = first_text(attributes, keys.ERROR_TYPE) or first_text(raised, "exception.type")
    error_type = error_type and without_module(error_type)
    # The class itself shows a subclass of a framework's interrupt, which its name does not.
    is_passing = passing is not None and error_type in (None, type(passing).__name__) and passing_status != "ok"
    status = passing_status if is_passing else status_of_error_type(error_type)
    if status != "error":
        return Outcome(status)
    message = first_text(raised, "exception.message") or span.status.description
    if error_type == Killed.__name__ and KILL_MESSAGE in (message or ""):  # not the application's class of that name
        return Outcome("cancelled")
    return Outcome(status, error_type, encodable(message[:_MAX_MESSAGE_LENGTH]) if message else None)
