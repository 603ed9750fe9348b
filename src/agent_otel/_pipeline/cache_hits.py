"""Tells a library's cache hit from a request. Such a span repeats the response id and the usage of an earlier one."""

from collections import OrderedDict
from typing import NamedTuple

from agent_otel._dialects.base import Reading
from agent_otel._model.usage import Usage

_MAX_RESPONSES = 10_000
_QUICK_NS = 2_000_000


class _Response(NamedTuple):
    """What a call's span said, and when."""

    usage: Usage | None
    start_ns: int
    end_ns: int


class SeenResponses:
    """The latest responses that each library has traced."""

    def __init__(self) -> None:
        self._responses: OrderedDict[tuple[str, str | None], _Response] = OrderedDict()

    def is_cache_hit(self, library: str, reading: Reading, start_ns: int, end_ns: int) -> bool:
        """Also notes a response that is new.

        Some servers give many responses one id. So a hit must have the same usage too, and be too quick for a request.
        """
        key = (library, reading.response_id)
        first = self._responses.get(key)
        if first is not None and first.usage == reading.usage and first.end_ns <= start_ns:
            quick_ns = max(_QUICK_NS, (first.end_ns - first.start_ns) // 4)
            if reading.may_be_cached or end_ns - start_ns < quick_ns:
                self._responses.move_to_end(key)
                return True
        self._responses[key] = _Response(reading.usage, start_ns, end_ns)
        if len(self._responses) > _MAX_RESPONSES:
            self._responses.popitem(last=False)
        return False
