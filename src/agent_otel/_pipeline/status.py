"""Works out how a span ended."""

import sys
import threading
import traceback
from typing import NamedTuple

from opentelemetry.sdk.trace import ReadableSpan
from opentelemetry.trace import SpanContext, StatusCode

from agent_otel._compat.spans import attributes_of, ending_of
from agent_otel._dialects import quirks
from agent_otel._dialects.base import Attributes
from agent_otel._dialects.fields import first_text
from agent_otel._model import content, keys, tool_results, values
from agent_otel._model.control_flow import status_of_control
from agent_otel._model.limits import KILL_MESSAGE, Killed
from agent_otel._model.stack_traces import group_members
from agent_otel._model.status import (
    STATUSES,
    Status,
    sole_failure,
    status_of_error_type,
    status_of_exception,
    without_module,
)
from agent_otel._pipeline.error_causes import causes_in_stack_trace, causes_of_exception

_MAX_MESSAGE_LENGTH = 4096
_UNSET = StatusCode.UNSET
_STATUS_KEYS = frozenset((keys.STATUS, *quirks.FAILURE_KEYS))
_OUTPUT_KEYS = frozenset(content.OUTPUT_KEYS)


class Outcome(NamedTuple):
    """How one span ended."""

    status: Status
    error_type: str | None = None
    error_message: str | None = None
    is_assumed: bool = False  # nothing on the span says so: a cancellation passed through, or its request failed
    error_causes: tuple[str, ...] = ()


OK = Outcome("ok")
CANCELLED = Outcome("cancelled")
ABANDONED = Outcome("abandoned")


class _Latest(threading.local):
    """The last outcome on this thread that took more than a span's status to find, for sampling to agree with."""

    judged: tuple[SpanContext | None, Outcome] = (None, OK)


_latest = _Latest()


def outcome_of(span: ReadableSpan, code: StatusCode, attributes: Attributes, passing: BaseException | None) -> Outcome:
    """`passing` is the exception that was being raised as the span ended. The SDK records no cancellation."""
    if code is _UNSET and passing is None and _STATUS_KEYS.isdisjoint(attributes):
        return OK
    outcome = _judge(span, code, attributes, passing)
    if outcome.status == "error":
        outcome = outcome._replace(error_causes=_causes_of(outcome, span, passing))
    if outcome is not OK or sys.exception() is not None:
        _latest.judged = (span.context, outcome)
    return outcome


def outcome_of_tool_result(context: SpanContext, attributes: Attributes) -> Outcome:
    """For another library's tool span that is not marked as failed: an error if its result has MCP's flag."""
    for key in _OUTPUT_KEYS.intersection(attributes):
        if tool_results.is_recorded_error(attributes[key]):
            outcome = Outcome("error", tool_results.ERROR_TYPE, tool_results.ERROR_MESSAGE)
            _latest.judged = (context, outcome)
            return outcome
    return OK


def has_failed(span: ReadableSpan) -> bool:
    """Whether it ended in an error or a refusal. Sampling asks this, so that it agrees with the metrics."""
    context, _, code, _, _ = ending_of(span)
    judged, outcome = _latest.judged
    if judged is not context:
        outcome = outcome_of(span, code, attributes_of(span), sys.exception())
    return outcome.status in ("error", "refused")


def _judge(span: ReadableSpan, code: StatusCode, attributes: Attributes, passing: BaseException | None) -> Outcome:
    declared = attributes.get(keys.STATUS)
    if declared is not None and declared != "error" and declared in STATUSES:
        return Outcome(declared)
    if quirks.is_stream_left_early(span.status):
        return CANCELLED
    scope = span.instrumentation_scope
    if scope is not None and quirks.is_client_disconnect(scope.name, attributes, sys.exception()):
        return CANCELLED
    if code is StatusCode.ERROR or (code is _UNSET and quirks.is_marked_failed(attributes)):
        return _outcome_of_error(span, attributes, passing)
    if passing is None:
        return OK
    status = status_of_exception(passing)
    is_hidden = _is_hidden_from(span, passing)
    if status == "error" and is_hidden:
        return _outcome_of_exception(passing)
    # Applications catch a framework's signals and carry on, so one that is merely around says nothing of the span.
    if status == "refused":
        return Outcome(status)
    if status in ("cancelled", "interrupted") and (is_hidden or (code is _UNSET and not status_of_control(passing))):
        return Outcome(status, is_assumed=True)
    return OK


def _is_hidden_from(span: ReadableSpan, passing: BaseException) -> bool:
    """Whether the exception is what ends the span, although the span's library was not told of it.

    It is, if the span is being ended by a `with` block, or by the framework's own code. One that the application has
    caught is not.
    """
    scope = span.instrumentation_scope
    package = quirks.package_hiding_failures(scope.name if scope else "")
    if package is None or passing.__traceback__ is None:
        return False
    reached = [frame for frame, _ in traceback.walk_tb(passing.__traceback__)]  # the outermost first
    stack = (frame for frame, _ in traceback.walk_stack(sys._getframe()))
    is_leaving_block = any(frame.f_code.co_name == "__exit__" and frame.f_back in reached for frame in stack)
    return is_leaving_block or str(reached[0].f_globals.get("__name__")).startswith(f"{package}.")


def _outcome_of_error(span: ReadableSpan, attributes: Attributes, passing: BaseException | None) -> Outcome:
    """For a span that is marked as failed, which libraries also do for a cancellation, a pause or a redirect."""
    raised = _recorded_exception(span)
    raised_type = first_text(raised, "exception.type")
    error_type = first_text(attributes, keys.ERROR_TYPE, quirks.MISTRAL_ERROR_TYPE) or raised_type
    name = error_type and without_module(error_type)
    message = first_text(raised, "exception.message") or span.status.description or ""
    if raised_type is not None and name in (without_module(raised_type), keys.UNKNOWN_ERROR_TYPE):
        error_type = raised_type  # which has its module
        name = without_module(raised_type)

    # The class itself shows what its name does not: a subclass of a framework's signal, a code, or a group's members.
    if passing is not None and name in (None, keys.UNKNOWN_ERROR_TYPE, type(passing).__name__):
        is_named = name == type(passing).__name__
        if not is_named and _is_hidden_from(span, passing):
            return _outcome_of_exception(passing)
        status = status_of_exception(passing)
        if status_of_control(passing):
            if is_named or message.startswith(type(passing).__name__) or message == values.text(passing) != "":
                return Outcome(status)
        elif status in ("cancelled", "interrupted", "refused"):
            return Outcome(status)
        if is_named and sole_failure(passing) is not passing:
            return _outcome_of_exception(passing)

    if members := group_members(first_text(raised, "exception.stacktrace") or "", name):
        outcomes = [_outcome_of_recorded(*member) for member in members]
        failures = [outcome for outcome in outcomes if outcome.status == "error"]
        if len(failures) < 2:
            return (failures or outcomes)[0]
    return _outcome_of_recorded(error_type, message)


def _recorded_exception(span: ReadableSpan) -> Attributes:
    return next((event.attributes for event in reversed(span.events) if event.name == "exception"), None) or {}


def _causes_of(failure: Outcome, span: ReadableSpan, passing: BaseException | None) -> tuple[str, ...]:
    """From the live exception, if that is what failed the span. It may be one that was being handled around it."""
    if passing is not None and failure.error_type in (None, keys.UNKNOWN_ERROR_TYPE, type(passing).__name__):
        return causes_of_exception(passing, failure.error_type)
    if (current := sys.exception()) is not None and _outcome_of_exception(current) == failure:
        return causes_of_exception(current, failure.error_type)
    stack_trace = first_text(_recorded_exception(span), "exception.stacktrace")
    return causes_in_stack_trace(stack_trace or "", failure.error_type)


def _outcome_of_exception(error: BaseException) -> Outcome:
    if (status := status_of_exception(error)) != "error":
        return Outcome(status)
    failure = sole_failure(error)
    return _failure(type(failure).__name__, values.text(failure))


def _outcome_of_recorded(error_type: str | None, message: str) -> Outcome:
    if error_type is None:
        return _failure(None, message)
    name = without_module(error_type)
    status = status_of_error_type(error_type, message.removeprefix(f"{name}: "))
    if status != "error":
        return Outcome(status)
    if message == f"{name}: ":  # how the SDK describes an exception with no message
        message = ""
    return _failure(name, message)


def _failure(error_type: str | None, message: str) -> Outcome:
    if error_type == Killed.__name__ and KILL_MESSAGE in message:  # and not the application's class of that name
        return CANCELLED
    return Outcome("error", error_type, values.encodable(message[:_MAX_MESSAGE_LENGTH]) or None)
