"""Spells out a tool's filters, since frameworks make its schema from its signature and its docstring."""

import inspect
from collections.abc import Callable
from typing import Any, TypeVar

from agent_otel._store.filters import Filters

Tool = TypeVar("Tool", bound=Callable[..., dict[str, Any]])

_ABOUT_FILTERS = """

Every filter is optional, and all that are given must match. `session` and `trace_id` take an id or its start.
`label` is `key=value`, with commas between several. `release` is the service's version. `type` is tool_call,
llm_call, decision, delegation, error, event, refusal, signal, limit, score or feedback. `status` and `run_status`
are running, ok, error, refused, cancelled, interrupted or abandoned. `has_errors` also finds runs that handled
their errors. `error` is a group's `message` from trace_errors. `since` and `until` are written as `2h`,
`2026-03-08` or in ISO 8601."""


def with_filters(tool: Tool) -> Tool:
    """Show each filter that `**filters` takes as a typed keyword parameter. The store refuses any other name."""
    signature = inspect.signature(tool)
    parameters = {name: it for name, it in signature.parameters.items() if it.kind is not it.VAR_KEYWORD}
    for name, annotation in Filters.__annotations__.items():
        if annotation != bool | None:
            annotation = str | None  # each has a spelling as text, and not every model's schemas allow a mapping
        added = inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)
        parameters.setdefault(name, added)
    tool.__signature__ = signature.replace(parameters=list(parameters.values()))  # type: ignore[attr-defined]
    tool.__annotations__ = {name: it.annotation for name, it in parameters.items()}
    tool.__annotations__["return"] = signature.return_annotation
    tool.__doc__ = inspect.cleandoc(tool.__doc__ or "") + _ABOUT_FILTERS
    return tool
