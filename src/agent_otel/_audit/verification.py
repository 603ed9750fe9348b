"""Checks a chain, one record at a time, allowing for the purges that it records."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from agent_otel._audit.chain import Snapshot
from agent_otel._audit.records import GAP, PURGE, RUN, AuditError, Head, Stored, parsed

_PROGRESS_EVERY = 1000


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


@dataclass(frozen=True, kw_only=True)
class Verification:
    """The result of checking a chain. Checking stops at the first bad record."""

    is_valid: bool
    records: int  # that were found good, from the first on
    purged: int
    gaps: int
    head: str  # of the last good record
    bad_record: int | None  # the number of the first bad record, from 1
    problem: str | None
    half_written_bytes: int  # what a crash left of a last line. That alone leaves the chain valid


def expected_head(text: str) -> Head:
    found = re.fullmatch(r"(\d{1,18}):([0-9a-f]{64})", text.strip().lower(), re.ASCII)
    if found is None or (not int(found[1]) and found[2] != Head().hash):
        raise AuditError("a head is a number, a colon and 64 hex digits, as `agent-otel audit head` prints it")
    return Head(int(found[1]), found[2])


def verify_snapshot(
    snapshot: Snapshot,
    expected: Head | None,
    is_signed: Callable[[Stored], bool] | None,
    progress: Callable[[float], object] | None,
) -> Verification:
    purges = PurgeRules.recorded_in(snapshot)
    head = Head()
    problem = None
    purged = gaps = 0
    for record in snapshot.records():
        problem = _problem_with(record, head, purges, is_signed)
        if problem is None and not snapshot.is_numbered(head.sequence + 1):
            problem = "its row was given another number"
        if record is None or problem is not None:
            break
        if expected is not None and expected.sequence == head.sequence + 1 and expected.hash != record.hash:
            problem = "it is not the record that the given head names: the chain was rebuilt, here or earlier"
            break
        head = Head(head.sequence + 1, record.hash)
        purged += record.body is None
        gaps += f'"type":"{GAP}"' in record.header
        if progress is not None and not head.sequence % _PROGRESS_EVERY:
            progress(snapshot.done / snapshot.size)
    if problem is None and expected is not None and expected.sequence > head.sequence:
        problem = f"it is missing: the tail was cut, for the given head is record {expected.sequence}"
    if progress is not None and problem is None:
        progress(1)
    return Verification(
        is_valid=problem is None,
        records=head.sequence,
        purged=purged,
        gaps=gaps,
        head=str(head),
        bad_record=None if problem is None else head.sequence + 1,
        problem=problem,
        half_written_bytes=snapshot.torn_bytes,
    )


def _problem_with(
    record: Stored | None, head: Head, purges: PurgeRules, is_signed: Callable[[Stored], bool] | None
) -> str | None:
    if record is None:
        return "it is not an audit record"
    if (problem := record.tampering()) is not None:
        return problem
    header = parsed(record.header)
    if header["sequence"] != head.sequence + 1:
        return f"it was removed or moved: record {header['sequence']} is in its place"
    if header["previous"] != head.hash:
        return "it does not follow the record before it: one of the two was replaced"
    if is_signed is not None and not is_signed(record):
        if record.signature:
            return "it was not signed with this key"
        return "it is not signed"
    if record.body is None and not purges.covers(header):
        return "its body is gone, and no purge of it is recorded"
    return None
