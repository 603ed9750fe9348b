"""Which bodies a purge covers. Its record holds only the rule, so checking needs no list of what it dropped."""

from collections.abc import Mapping
from typing import Any

from agent_otel._audit.chain import Snapshot
from agent_otel._audit.records import PURGE, RUN, parsed


class PurgeRules:
    """The rules of a chain's purges, which say whose bodies may be missing.

    A rule is `{"all": true}`, `{"before": time}` or `{"trace_id": id}`, and covers the runs before its own record. A
    purge records only its rule, so checking needs no list of what it dropped.
    """

    def __init__(self) -> None:
        self._all_until = 0.0
        self._traces_until: dict[str, float] = {}
        self._ages: list[tuple[float, str]] = []  # (sequence, cut-off): the sequences rise, and the cut-offs fall

    @classmethod
    def recorded_in(cls, snapshot: Snapshot) -> "PurgeRules":
        purges = cls()
        for record in filter(None, snapshot.records(holding=f'"type":"{PURGE}"')):
            if (header := record.fields()) and header["type"] == PURGE:
                purges.add(parsed(record.body), header["sequence"])
        return purges

    def add(self, rule: Mapping[str, Any], until: float) -> None:
        if rule.get("all") is True:
            self._all_until = until
        elif isinstance(trace_id := rule.get("trace_id"), str):
            self._traces_until[trace_id] = until
        elif isinstance(before := rule.get("before"), str):
            self._ages = [*(age for age in self._ages if age[1] > before), (until, before)]

    def covers(self, header: Mapping[str, Any]) -> bool:
        sequence = header["sequence"]
        return header["type"] == RUN and (
            sequence < self._all_until
            or sequence < self._traces_until.get(str(header.get("trace_id")), 0)
            or any(sequence < until and header["ts"] < before for until, before in self._ages)
        )
