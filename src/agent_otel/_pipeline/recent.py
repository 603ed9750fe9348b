"""Calls that have just ended, indexed so that another library's span for the same call finds them.

Two spans that are not nested are one call if they share a response id, or else if they come from different libraries,
one lies inside the other's time, and they agree on the model, the outcome and the usage.
"""

import bisect
import re
from collections import OrderedDict, deque
from collections.abc import Hashable, Iterator

from agent_otel._model import keys
from agent_otel._pipeline.group import Group
from agent_otel._pipeline.nesting import plain_name

_MAX_CALLS = 4096
_MAX_UNINDEXED = 2048
_MAX_COMPARED = 64
_ANY_USAGE = "any"
Entry = tuple[int, int, Group]  # start, a tie-breaker, the call


class Recent:
    def __init__(self) -> None:
        # Most programs have one source of model spans and nothing to match, so indexing waits for a second.
        self._unindexed: deque[Group] = deque(maxlen=_MAX_UNINDEXED)
        self._only_sources: frozenset[str] | None = None
        self._is_mixed = False
        self._indexed: OrderedDict[Group, tuple[Entry, frozenset[str], list[Hashable], str | None]] = OrderedDict()
        self._by_id: dict[str, Group] = {}
        self._lanes: dict[Hashable, dict[frozenset[str], list[Entry]]] = {}

    def add(self, group: Group) -> None:
        if not self._needs_index(group):
            self._unindexed.append(group)
            return
        if len(self._indexed) >= _MAX_CALLS:
            self.remove(next(iter(self._indexed)))
        entry, lanes = (group.start_ns, id(group), group), _lanes_of(group, seeking=False)
        self._indexed[group] = (entry, group.sources, lanes, group.response_id)
        for lane in lanes:
            bisect.insort(self._lanes.setdefault(lane, {}).setdefault(group.sources, []), entry)
        if group.response_id:
            self._by_id[group.response_id] = group

    def remove(self, group: Group) -> None:
        self._index_all()
        if group not in self._indexed:
            return
        entry, sources, lanes, response_id = self._indexed.pop(group)
        for lane in lanes:
            entries = self._lanes[lane][sources]
            del entries[bisect.bisect_left(entries, entry[:2])]
            if not entries:
                del self._lanes[lane][sources]
                if not self._lanes[lane]:
                    del self._lanes[lane]
        if response_id and self._by_id.get(response_id) is group:
            del self._by_id[response_id]

    def with_id(self, response_id: str | None) -> Group | None:
        if not response_id:
            return None
        self._index_all()
        return self._by_id.get(response_id)

    def twin_of(self, group: Group) -> Group | None:
        if not self._needs_index(group):
            return None
        twin = self.with_id(group.response_id)
        if twin is not None and twin.sources.isdisjoint(group.sources):
            return twin
        for lane in _lanes_of(group, seeking=True):
            # Layers end from the inside out, so this span's own inner layers have merged already.
            for sources, entries in sorted(self._lanes.get(lane, {}).items(), key=lambda item: -len(item[0])):
                if sources.isdisjoint(group.sources):
                    for other in _overlapping(entries, group):
                        if _agree(group, other):
                            return other
        return None

    def _needs_index(self, group: Group) -> bool:
        if not self._is_mixed:
            self._only_sources = self._only_sources or group.sources
            if group.sources != self._only_sources:
                self._index_all()
        return self._is_mixed

    def _index_all(self) -> None:
        self._is_mixed = True
        while self._unindexed:
            self.add(self._unindexed.popleft())


def _lanes_of(group: Group, *, seeking: bool) -> list[Hashable]:
    """A span with usage matches one with equal usage, or one with none."""
    operation = group.operation
    if operation.kind != "model":
        return [(operation.kind, plain_name(operation.name))]
    failed = operation.status == "error"
    totals = operation.usage[:2] if operation.usage is not None else None
    if not seeking:
        return [(failed, totals), (failed, _ANY_USAGE)]
    return [(failed, None), (failed, _ANY_USAGE)] if totals is None else [(failed, totals), (failed, None)]


def _overlapping(entries: list[Entry], group: Group) -> Iterator[Group]:
    """Those inside the group's time, then those around it.

    The earliest comes first: that leaves the later ones, which fit inside more spans, for parallel calls still to end.
    Our own span is always current, so whatever it encloses is nested in it, and it is never the outer one here.
    """
    at = bisect.bisect_left(entries, (group.start_ns,))
    if group.sources != {keys.SCOPE}:
        yield from (other for _, _, other in entries[at : at + _MAX_COMPARED] if other.end_ns <= group.end_ns)
    before = reversed(entries[max(at - _MAX_COMPARED, 0) : at])
    yield from (other for _, _, other in before if other.end_ns >= group.end_ns and other.sources != {keys.SCOPE})


def _agree(one: Group, other: Group) -> bool:
    if one.operation.kind != "model":
        return True
    # Some layers make up an id of their own, so only two of one style tell calls apart.
    ids = (one.response_id, other.response_id)
    if ids[0] and ids[1] and ids[0] != ids[1] and _style(ids[0]) == _style(ids[1]):
        return False
    models = (one.families(), other.families())
    return one.embedding == other.embedding and (not all(models) or not models[0].isdisjoint(models[1]))


def _style(response_id: str) -> str:
    prefix = re.match("[a-z]+(?=[-_])", response_id)
    return prefix[0] if prefix else ""
