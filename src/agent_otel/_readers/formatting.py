"""Numbers and times, written for people."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import Protocol, TypeVar


def duration(milliseconds: float | None) -> str:
    if milliseconds is None:
        return ""
    if milliseconds < 999.5:
        return f"{milliseconds:.{1 if milliseconds < 9.95 else 0}f} ms"
    seconds = milliseconds / 1000
    if seconds < 120:
        return f"{seconds:.1f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"


def dollars(cost: float | None, unpriced: int = 0) -> str:
    """A `+` says that there is more, for which no price is known."""
    if cost is None:
        return "unpriced"
    amount = f"{cost:,.2f}" if cost >= 1 or cost == 0 else f"{cost:.4f}" if cost >= 0.01 else f"{cost:.6f}"
    return f"${amount}{'+' if unpriced else ''}"


def clock(moment: datetime | None) -> str:
    return "" if moment is None else f"{moment.astimezone():%Y-%m-%d %H:%M:%S}"


class HasParent(Protocol):
    @property
    def id(self) -> str: ...
    @property
    def parent_id(self) -> str | None: ...


T = TypeVar("T", bound=HasParent)


def depth_first(records: Sequence[T]) -> Iterator[tuple[T, int]]:
    """Each with its depth. One whose parent is not among them is a root."""
    ids, children = {record.id for record in records}, defaultdict[str | None, list[T]](list)
    for record in records:
        children[record.parent_id if record.parent_id in ids else None].append(record)
    stack = [(root, 0) for root in reversed(children[None])]
    while stack:
        record, depth = stack.pop()
        yield record, depth
        stack += [(child, depth + 1) for child in reversed(children.pop(record.id, []))]
