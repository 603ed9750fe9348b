"""Calls that have just ended, indexed so that another span of the same call finds them.

Two spans of different libraries are one call if they share a response id. Failing that, they are one if one lies inside
the other's time, they agree on model, outcome and usage, and they are in one trace or one of them is the root of its
own. Spans of different sessions or tenants are never one call.
"""

import bisect
import re
from collections import OrderedDict
from collections.abc import Hashable, Iterator
from itertools import islice
from typing import NamedTuple

from agent_otel._model import keys
from agent_otel._model.model_names import family
from agent_otel._model.session import NO_SESSION, SessionContext
from agent_otel._pipeline.nested import comparable_name
from agent_otel._pipeline.span_record import SpanRecord
from agent_otel._pipeline.tracked import SpanResult, TrackedOperation

_MAX_CALLS = 4096
_MAX_COMPARED = 64
_MAX_STREAMS = 4096
_MAX_STREAMS_COMPARED = 16
_ANY_USAGE = "any"
_ROOTS = "roots"  # in place of a trace id: the calls that are the root of their trace
_CHILDREN = "children"  # and all the others
_ONLY_OURS = frozenset((keys.SCOPE,))

_Entry = tuple[int, int, TrackedOperation]  # start, a tie-breaker, the call


class _Listing(NamedTuple):
    """How a call was indexed. The call itself may have changed since."""

    entry: _Entry
    libraries: frozenset[str]
    keys: list[Hashable]
    response_id: str | None


class EndedCalls:
    """The latest calls, by response id, and by what two spans of one call agree on."""

    def __init__(self) -> None:
        self._listings: OrderedDict[TrackedOperation, _Listing] = OrderedDict()
        self._by_response_id: dict[str, dict[TrackedOperation, None]] = {}
        self._by_key: dict[Hashable, dict[frozenset[str], list[_Entry]]] = {}  # then by libraries, in order of start

    def add(self, call: TrackedOperation) -> None:
        self.remove(call)
        if len(self._listings) >= _MAX_CALLS:
            self.remove(next(iter(self._listings)))
        listing = _Listing((call.start_ns, id(call), call), call.libraries, _keys_of(call), call.response_id)
        self._listings[call] = listing
        for key in listing.keys:
            bisect.insort(self._by_key.setdefault(key, {}).setdefault(call.libraries, []), listing.entry)
        if call.response_id:
            self._by_response_id.setdefault(call.response_id, {})[call] = None

    def remove(self, call: TrackedOperation) -> None:
        """Also where an interruption has left the call half indexed."""
        if (listing := self._listings.get(call)) is None:
            return
        for key in listing.keys:
            by_libraries = self._by_key.get(key, {})
            entries = by_libraries.get(listing.libraries, [])
            index = bisect.bisect_left(entries, listing.entry[:2])
            if index < len(entries) and entries[index] is listing.entry:
                del entries[index]
            if not entries:
                by_libraries.pop(listing.libraries, None)
            if not by_libraries:
                self._by_key.pop(key, None)
        if listing.response_id in self._by_response_id:
            self._by_response_id[listing.response_id].pop(call, None)
            if not self._by_response_id[listing.response_id]:
                del self._by_response_id[listing.response_id]
        del self._listings[call]

    def with_response_id(self, response_id: str | None, asker: SessionContext) -> TrackedOperation | None:
        """The latest. A cache can give two sessions one id, and a library's own thread can lose the session."""
        for call in islice(reversed(self._by_response_id.get(response_id or "", {})), _MAX_COMPARED):
            owners = (asker.owner, call.operation.session_context.owner)
            if owners[0] == owners[1] or NO_SESSION.owner in owners:
                return call
        return None

    def twin_of(self, call: TrackedOperation) -> TrackedOperation | None:
        twin = self.with_response_id(call.response_id, call.operation.session_context)
        if twin is not None and twin.libraries.isdisjoint(call.libraries):
            return twin
        for key in _keys_of_twin(call):
            # Layers end from the inside out, so this span's own inner layers have merged already.
            for libraries, entries in sorted(self._by_key.get(key, {}).items(), key=lambda item: -len(item[0])):
                if libraries.isdisjoint(call.libraries):
                    for other in _overlapping(entries, call):
                        if _agree(call, other):
                            return other
        return None


def _keys_of(call: TrackedOperation) -> list[Hashable]:
    """Those under which a call is listed."""
    traces = (call.operation.trace_id, _ROOTS if call.is_trace_root else _CHILDREN)
    return _keys(call, traces, (_token_totals(call), _ANY_USAGE))


def _keys_of_twin(call: TrackedOperation) -> list[Hashable]:
    """Those under which its twin may be listed, the likeliest first. A span with no usage matches any usage."""
    traces: list[Hashable] = [call.operation.trace_id, _ROOTS]
    if call.is_trace_root:
        traces.append(_CHILDREN)
    totals = _token_totals(call)
    if totals is None:
        return _keys(call, tuple(traces), (None, _ANY_USAGE))
    return _keys(call, tuple(traces), (totals, None))


def _keys(call: TrackedOperation, traces: tuple[Hashable, ...], usages: tuple[Hashable, ...]) -> list[Hashable]:
    operation = call.operation
    owner = operation.session_context.owner
    if operation.kind == "tool":
        return [(owner, trace, comparable_name(operation.name)) for trace in traces]
    has_failed = operation.status == "error"
    return [(owner, trace, has_failed, usage) for usage in usages for trace in traces]


def _token_totals(call: TrackedOperation) -> tuple[int, int] | None:
    if (usage := call.operation.usage) is None:
        return None
    return usage.input, usage.output


def _overlapping(entries: list[_Entry], call: TrackedOperation) -> Iterator[TrackedOperation]:
    """Those inside the call's time, then those around it.

    The earliest comes first: that leaves the later ones, which fit inside more spans, for parallel calls still to end.
    Our own span is always current, so whatever it encloses is nested in it, and it is never the outer one here.
    """
    at = bisect.bisect_left(entries, (call.start_ns,))
    if call.libraries != _ONLY_OURS:
        for _, _, other in entries[at : at + _MAX_COMPARED]:
            if other.end_ns <= call.end_ns:
                yield other
    for _, _, other in reversed(entries[max(at - _MAX_COMPARED, 0) : at]):
        if other.end_ns >= call.end_ns and other.libraries != _ONLY_OURS:
            yield other


def _agree(one: TrackedOperation, other: TrackedOperation) -> bool:
    # Within one trace, libraries may have ideas of their own about the conversation.
    sessions = {one.operation.session_id, other.operation.session_id} - {None}
    if len(sessions) > 1 and one.operation.trace_id != other.operation.trace_id:
        return False
    if one.operation.kind == "tool":
        return True
    if one.is_embedding != other.is_embedding or _tell_apart(one.response_id, other.response_id):
        return False
    models = one.model_families()
    other_models = other.model_families()
    return not models or not other_models or not models.isdisjoint(other_models)


def _tell_apart(response_id: str | None, other: str | None) -> bool:
    """Some layers make up an id of their own, so only two ids of one style show that there are two calls."""
    if not response_id or not other:
        return False
    return response_id != other and _prefix_of(response_id) == _prefix_of(other)


def _prefix_of(response_id: str) -> str:
    prefix = re.match("[a-z]+(?=[-_])", response_id)
    return prefix[0] if prefix else ""


class PendingStreams:
    """Requests whose usage comes later, on a span of its own that may share no id with them."""

    def __init__(self) -> None:
        self._places: OrderedDict[TrackedOperation, tuple[Hashable, int]] = OrderedDict()
        self._by_parent: dict[Hashable, dict[int, dict[TrackedOperation, int]]] = {}  # with when each was answered

    def __contains__(self, request: TrackedOperation) -> bool:
        return request in self._places

    def add(self, request: TrackedOperation, record: SpanRecord, result: SpanResult) -> None:
        self.discard(request)
        if len(self._places) >= _MAX_STREAMS:
            self.discard(next(iter(self._places)))
        key = _stream_key(record, result)
        self._places[request] = (key, record.parent_id)
        self._by_parent.setdefault(key, {}).setdefault(record.parent_id, {})[request] = result.end_ns

    def discard(self, request: TrackedOperation) -> None:
        if request not in self._places:
            return
        key, parent_id = self._places[request]
        parents = self._by_parent.get(key, {})
        parents.get(parent_id, {}).pop(request, None)
        if not parents.get(parent_id):
            parents.pop(parent_id, None)
        if not parents:
            self._by_parent.pop(key, None)
        del self._places[request]

    def find(self, record: SpanRecord, result: SpanResult) -> TrackedOperation | None:
        """The request that was answered nearest to when the stream began, under the same parent if there is one."""
        parents = self._by_parent.get(_stream_key(record, result))
        if not parents:
            return None
        requests = parents.get(record.parent_id) or next(reversed(parents.values()))
        began_ns = result.end_ns - int((result.reading.streamed_seconds or 0) * 1e9)
        latest = islice(reversed(requests), _MAX_STREAMS_COMPARED)
        return min(latest, key=lambda request: abs(requests[request] - began_ns), default=None)


def _stream_key(record: SpanRecord, result: SpanResult) -> Hashable:
    return record.session_context.owner, record.library, family(result.reading.model)
