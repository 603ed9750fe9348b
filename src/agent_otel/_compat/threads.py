"""The private fields of a `Thread`: Python's, and the `threading` instrumentor's. One that is gone reads as empty."""

import threading


def call_of(thread: threading.Thread) -> tuple[object, list[object]]:
    """The target that the thread was given, if any, and its arguments."""
    fields = vars(thread)
    arguments = list(dict.values(fields.get("_kwargs") or {}))
    if type(positional := fields.get("_args")) in (tuple, list):  # any other iterable would be used up
        arguments += positional or ()
    return fields.get("_target"), arguments


def forget_instrumentors_context(thread: threading.Thread) -> None:
    """The instrumentor would make its starter's context current for all of the thread's life."""
    vars(thread).pop("_otel_context", None)
