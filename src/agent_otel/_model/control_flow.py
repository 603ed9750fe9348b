"""The exceptions with which web frameworks and task queues steer a request or a job. None of them is an error.

Each is known by its package and its name, so that no framework is imported.
"""

import inspect
import re
from http import HTTPStatus
from typing import Literal

from agent_otel._model.stored_fields import stored_value

ControlStatus = Literal["ok", "cancelled", "interrupted"]

_NAMES: dict[ControlStatus, dict[str, tuple[str, ...]]] = {
    # The work is done, and this is how its answer travels.
    "ok": {
        "tornado": ("Finish",),
        "temporalio": ("ContinueAsNewError", "_ContinueAsNewError"),
    },
    # The request is turned away, its client has gone, or the job is skipped.
    "cancelled": {
        "starlette": ("ClientDisconnect", "WebSocketDisconnect"),
        "fastapi": ("RequestValidationError", "WebSocketRequestValidationError"),
        "litestar": ("WebSocketDisconnect",),
        "falcon": ("WebSocketDisconnected",),
        "tornado": ("WebSocketClosedError",),
        "uvicorn": ("ClientDisconnected",),
        "waitress": ("ClientDisconnected",),
        "websockets": ("ConnectionClosedOK",),
        "sanic": ("RequestCancelled",),
        "django": (
            *("Http404", "Resolver404", "PermissionDenied", "BadRequest", "SuspiciousOperation"),
            *("DisallowedHost", "DisallowedRedirect", "RequestDataTooBig", "TooManyFieldsSent", "TooManyFilesSent"),
            *("RequestAborted", "UnreadablePostError"),
        ),
        "click": ("Abort",),
        "typer": ("Abort",),
        "channels": ("StopConsumer", "DenyConnection"),
        "celery": ("Ignore", "Reject"),
        "dramatiq": ("SkipMessage",),
        "huey": ("CancelExecution", "TaskLockedException"),
        "taskiq": ("TaskRejectedError",),
        "airflow": ("AirflowSkipException", "DownstreamTasksSkipped"),
    },
    # The job will run again, or go on later.
    "interrupted": {
        "celery": ("Retry",),
        "dramatiq": ("Retry", "RateLimitExceeded", "Shutdown"),
        "rq": ("ShutDownImminentException",),
        "arq": ("Retry", "RetryJob"),
        "huey": ("RetryTask",),
        "taskiq": ("NoResultError",),
        "airflow": ("AirflowRescheduleException", "TaskDeferred"),
        "temporalio": ("_CompleteAsyncError",),
        "prefect": ("Pause",),
        "dagster": ("RetryRequested",),
    },
}
_STATUSES = {
    (package, name): status
    for status, packages in _NAMES.items()
    for package, names in packages.items()
    for name in names
}
# For a span that gives no module: the names that an application or a client library would hardly use for a failure.
_UNMISTAKABLE = re.compile(r"Http404|RequestValidationError|\w+Disconnect(ed)?|Airflow\w+|RetryTask|_?ContinueAsNew\w+")
_STATUSES |= {("", name): status for (_, name), status in _STATUSES.items() if _UNMISTAKABLE.fullmatch(name)}

# The base classes of a server's responses. A client's exceptions carry a code too, and have none of these above them.
_RESPONSES = {
    "starlette": ("HTTPException",),
    "fastapi": ("HTTPException",),
    "werkzeug": ("HTTPException",),
    "aiohttp": ("HTTPException",),
    "litestar": ("HTTPException",),
    "blacksheep": ("HTTPException",),
    "webob": ("WSGIHTTPException",),
    "pyramid": ("HTTPException",),
    "sanic": ("SanicException",),
    "falcon": ("HTTPError", "HTTPStatus"),
    "tornado": ("HTTPError",),
    "bottle": ("HTTPResponse",),
    "rest_framework": ("APIException",),
    "ninja": ("HttpError",),
}
_EXITS = {("click", "Exit"), ("typer", "Exit")}  # a command's `sys.exit()`
_CLIENT_MODULES = ("aiohttp.client", "aiohttp.http", "tornado.httpclient", "blacksheep.client")
_CODE_FIELDS = ("status_code", "code", "status", "_status_code")
_LEADING_CODE = re.compile(r"(?:HTTP |<\w+: )?([1-5]\d\d)(?:[: ]|$)")
_CODES_BY_NAME = {name.replace("_", "").lower(): code.value for name, code in HTTPStatus.__members__.items()}


def status_of_control(error: BaseException) -> ControlStatus | None:
    """The status that the exception stands for, or None if it is no framework's signal. Subclasses count."""
    for kind in type(error).__mro__:
        package = str(kind.__module__).partition(".")[0]
        if status := _STATUSES.get((package, kind.__name__)):
            return status
        if (package, kind.__name__) in _EXITS and getattr(error, "exit_code", None) == 0:
            return "ok"
        if kind.__name__ in _RESPONSES.get(package, ()):
            return _status_of_response(_code_of(error))
    return None


def status_of_recorded_control(qualified_name: str, message: str) -> ControlStatus | None:
    """The same, from the class name and the message that a span has recorded."""
    module, _, name = qualified_name.rpartition(".")
    package = module.partition(".")[0]
    if status := _STATUSES.get((package, name)):
        return status
    if qualified_name == "HTTPException" or (package in _RESPONSES and not module.startswith(_CLIENT_MODULES)):
        if leading := _LEADING_CODE.match(message):
            return _status_of_response(int(leading[1]))
        return _status_of_response(_CODES_BY_NAME.get(name.removeprefix("HTTP").removesuffix("Exception").lower()))
    return None


def _code_of(response: BaseException) -> int | None:
    """Read without running a property."""
    for field in _CODE_FIELDS:
        value = inspect.getattr_static(response, field, None)
        value = stored_value(value, response, value)
        if issubclass(type(value), int) and 100 <= value < 600:
            return int(value)
        if type(value) is str and (leading := _LEADING_CODE.match(value)):
            return int(leading[1])
    return None


def _status_of_response(code: int | None) -> ControlStatus | None:
    if code is None or code >= 500:
        return None
    if code >= 400:
        return "cancelled"
    return "ok"
