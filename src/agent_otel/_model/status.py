"""How an operation ended."""

from typing import Literal, get_args

from agent_otel._model.control_flow import status_of_control, status_of_recorded_control
from agent_otel._model.limits import LIMIT_MESSAGE, LimitExceeded

Status = Literal["ok", "error", "refused", "cancelled", "interrupted", "abandoned"]
STATUSES: tuple[Status, ...] = get_args(Status)

# By name, so that no framework is imported and another library's `error.type` reads the same as an exception.
_NOT_ERRORS: dict[str, Status] = {
    "CancelledError": "cancelled",
    "GeneratorExit": "cancelled",
    "KeyboardInterrupt": "cancelled",
    "GraphBubbleUp": "interrupted",
    "GraphInterrupt": "interrupted",
    "NodeInterrupt": "interrupted",
    "ParentCommand": "interrupted",
    "ApprovalRequired": "interrupted",
    "CallDeferred": "interrupted",
}


def status_of_exception(error: BaseException) -> Status:
    """The status of an operation that this exception passes through. Not every one is an error."""
    if isinstance(error, StopIteration | StopAsyncIteration) or (isinstance(error, SystemExit) and not error.code):
        return "ok"
    if isinstance(error, BaseExceptionGroup):
        statuses = [status_of_exception(member) for member in error.exceptions]
        return "error" if "error" in statuses else statuses[0]
    if isinstance(error, LimitExceeded):
        return "refused"
    if not isinstance(error, Exception) and type(error).__name__ in ("Cancelled", "GreenletExit", "Killed"):
        return "cancelled"
    for kind in type(error).__mro__:
        if kind.__name__ in _NOT_ERRORS:
            return _NOT_ERRORS[kind.__name__]
    return status_of_control(error) or "error"


def status_of_error_type(error_type: str, message: str) -> Status:
    """The same, for an exception that is known only by what a span says. The type may have its module."""
    if without_module(error_type) == LimitExceeded.__name__ and LIMIT_MESSAGE in message:
        return "refused"
    return _NOT_ERRORS.get(without_module(error_type)) or status_of_recorded_control(error_type, message) or "error"


def sole_failure(error: BaseException) -> BaseException:
    """The one error in an exception group, however deep it lies. Otherwise the exception itself."""
    inner = error
    while isinstance(inner, BaseExceptionGroup):
        failures = [member for member in inner.exceptions if status_of_exception(member) == "error"]
        if len(failures) != 1:
            return error
        inner = failures[0]
    return inner


def without_module(error_type: str) -> str:
    """`openai.RateLimitError` becomes `RateLimitError`. A code such as `db.timeout` is no class, and stays."""
    name = error_type.rpartition(".")[2]
    return name if name.isidentifier() and not name.islower() else error_type
