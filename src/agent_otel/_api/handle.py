"""The handle of a running operation."""

import traceback
from typing import TYPE_CHECKING

from agent_otel._api import otel
from agent_otel._compat.spans import renew_held_locks
from agent_otel._model import keys, tool_results, values
from agent_otel._model.control_flow import status_of_control
from agent_otel._model.operation import Details
from agent_otel._model.status import sole_failure, status_of_exception
from agent_otel._pricing.tokens import token_count
from agent_otel._runtime import active
from agent_otel._runtime.guard import guarded

if TYPE_CHECKING:
    from opentelemetry.trace import Span


def mark_failed(span: "Span", error: object) -> None:
    """Set a span's status to error, and add the exception as an event.

    `Span.record_exception` is not used, since it raises if the exception's `__str__` does.
    """
    trace = otel.api().trace
    if not isinstance(error, BaseException):
        message = values.text(error)
    else:
        failure = sole_failure(error)
        kind = type(failure)
        message = values.text(failure)
        stack = values.encodable("".join(traceback.format_exception(error)))
        module = "" if kind.__module__ == "builtins" else f"{kind.__module__}."
        event = {"exception.type": module + kind.__qualname__, "exception.message": message}
        span.add_event("exception", event | {"exception.stacktrace": stack})
        span.set_attribute(keys.ERROR_TYPE, kind.__name__)
        message = f"{kind.__name__}: {message}"
    span.set_status(trace.Status(trace.StatusCode.ERROR, message))


class Handle:
    """What `with agent_otel.tool(...) as call` gives. Its methods never raise, and do nothing without an SDK."""

    __slots__ = ("_details", "_is_tool", "_result_is_error", "_span")

    def __init__(self, span: "Span | None", details: Details | None = None, is_tool: bool = False) -> None:
        self._is_tool = is_tool
        self._result_is_error = False
        self._span = span
        self._details = details

    @property
    def span(self) -> "Span":
        return self._span or otel.null_span()

    @guarded
    def set_attribute(self, key: str, value: object) -> None:
        if self._span is not None and self._span.is_recording():
            self._span.set_attributes(values.attributes({key: value}))

    @guarded
    def set_input(self, value: object) -> None:
        """The operation's input. It stays off the span."""
        if self._details is not None and self._details.wants_input:
            self._details.input = values.snapshot(value)

    @guarded
    def set_output(self, value: object) -> None:
        """The operation's result. It stays off the span. A tool's result with MCP's `isError` makes it an error."""
        self._result_is_error = self._is_tool and tool_results.is_error(value)
        if self._details is not None and self._details.wants_output:
            self._details.output = values.snapshot(value)

    @guarded
    def usage(
        self,
        input: int | None = None,
        output: int | None = None,
        *,
        cache_read: int | None = None,
        cache_write: int | None = None,
        reasoning: int | None = None,
        input_audio: int | None = None,
        output_audio: int | None = None,
        input_image: int | None = None,
        output_image: int | None = None,
    ) -> None:
        """Tokens used. `input` and `output` are totals, the rest parts of them. A later count replaces an earlier."""
        if self._span is not None and self._span.is_recording():
            parts = (cache_read, cache_write, reasoning, input_audio, output_audio, input_image, output_image)
            counts = {}
            for key, given in zip(keys.USAGE.values(), (input, output, *parts), strict=False):
                if given is not None and (count := token_count(given)) is not None:
                    counts[key] = count
            self._span.set_attributes(counts)

    @guarded
    def fail(self, error: BaseException | str) -> None:
        """End as an error, although nothing is raised."""
        if self._span is not None and self._span.is_recording():
            mark_failed(self._span, error)


@guarded
def finish(handle: Handle, error: BaseException | None) -> None:
    """End the handle's span, with the status that the exception implies, if there is one."""
    span = handle._span
    if span is None or not span.is_recording():
        return
    try:
        if error is not None:
            renew_held_locks(span)
            _mark_raised(span, error)
        elif handle._result_is_error and not _is_marked_failed(span):
            span.set_attribute(keys.ERROR_TYPE, tool_results.ERROR_TYPE)
            mark_failed(span, tool_results.ERROR_MESSAGE)
        if active.runtime is not None and active.runtime.exports_content and handle._details is not None:
            active.runtime.finishing(span, handle._details)
    finally:
        span.end()


def _mark_raised(span: "Span", error: BaseException) -> None:
    status = status_of_exception(error)
    if status == "error":
        mark_failed(span, error)
    elif status != "ok" and not (_is_marked_failed(span) and status_of_control(error)):  # `fail()`, and then a retry
        span.set_attribute(keys.STATUS, status)


def _is_marked_failed(span: "Span") -> bool:
    status = getattr(span, "status", None)  # only the SDK's spans have one
    return status is not None and not status.is_ok


_is_error_result = guarded(tool_results.is_error)


def finish_with(handle: Handle, result: object) -> None:
    """End the handle's span after a return, and keep the result if it is wanted."""
    if handle._is_tool and result is not None and type(result) is not str and _is_error_result(result):
        handle._result_is_error = True
    if handle._details is not None and handle._details.wants_output:
        handle._details.output = values.snapshot(result, is_uninvited=True)
    finish(handle, None)


IDLE = Handle(None)
