"""Finds the types of the exceptions behind a failure, by which a wrapped error is told from a new one."""

from collections import deque
from collections.abc import Iterable, Iterator

from agent_otel._model.stack_traces import exception_types
from agent_otel._model.status import without_module

_MAX_CAUSES = 16
_MAX_VISITED = 256


def causes_of_exception(error: BaseException, error_type: str | None) -> tuple[str, ...]:
    return distinct_causes((type(linked).__name__ for linked in _linked(error)), error_type)


def causes_in_stack_trace(stack_trace: str, error_type: str | None) -> tuple[str, ...]:
    return distinct_causes(map(without_module, exception_types(stack_trace)), error_type)


def distinct_causes(names: Iterable[str], error_type: str | None) -> tuple[str, ...]:
    """Each once, and without the failure's own type."""
    return tuple(name for name in dict.fromkeys(names) if name != error_type)[:_MAX_CAUSES]


def _linked(error: BaseException) -> Iterator[BaseException]:
    """The exception and those behind it, the nearest first. A context that `from None` hides is among them."""
    waiting = deque([error])
    seen: set[int] = set()
    while waiting and len(seen) < _MAX_VISITED:
        linked = waiting.popleft()
        if id(linked) in seen:
            continue
        seen.add(id(linked))
        yield linked
        waiting.extend(behind for behind in (linked.__cause__, linked.__context__) if behind is not None)
        if isinstance(linked, BaseExceptionGroup):
            waiting.extend(linked.exceptions[:_MAX_VISITED])
