"""Writes numbers and times for people, and orders records as a tree, for the CLI and the dashboard."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import Protocol, TypeVar


def duration(milliseconds: float | None) -> str:
    if milliseconds is None:
        return ""
    if milliseconds < 9.95:
        return f"{milliseconds:.1f} ms"
    if milliseconds < 999.5:
        return f"{milliseconds:.0f} ms"
    seconds = milliseconds / 1000
    if seconds < 120:
        return f"{seconds:.1f} s"
    if seconds < 7200:
        return f"{seconds / 60:.0f} min"
    return f"{seconds / 3600:.1f} h"


def dollars(cost: float | None, unpriced: int = 0) -> str:
    """An amount, with more digits the smaller it is. A `+` says that it leaves out requests with no known price."""
    if cost is None:
        return "unpriced"
    if cost >= 1 or cost == 0:
        amount = f"${cost:,.2f}"
    elif cost >= 0.01:
        amount = f"${cost:.4f}"
    else:
        amount = f"${cost:.6f}"
    if unpriced:
        return f"{amount}+"
    return amount


def percentage(share: float | None) -> str:
    if share is None:
        return ""
    return f"{share:.1%}"


def clock(moment: datetime | None) -> str:
    """A date and time in the local zone."""
    if moment is None:
        return ""
    return f"{moment.astimezone():%Y-%m-%d %H:%M:%S}"


class HasParent(Protocol):
    """A record that has a place in a tree."""

    @property
    def id(self) -> str: ...
    @property
    def parent_id(self) -> str | None: ...


T = TypeVar("T", bound=HasParent)


def depth_first(records: Sequence[T]) -> Iterator[tuple[T, int]]:
    """Yield each record with its depth, parents first. A record whose parent is not among them is a root."""
    ids = {record.id for record in records}
    children = defaultdict[str | None, list[T]](list)
    for record in records:
        if record.parent_id in ids:
            children[record.parent_id].append(record)
        else:
            children[None].append(record)
    stack = [(root, 0) for root in reversed(children[None])]
    while stack:
        record, depth = stack.pop()
        yield record, depth
        stack += [(child, depth + 1) for child in reversed(children.pop(record.id, []))]
