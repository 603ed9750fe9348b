"""Divides a long list into pages."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

T = TypeVar("T")
ROWS = 50


@dataclass(frozen=True)
class Pager:
    """One page of a list. Pages count from 1."""

    number: int
    size: int = ROWS
    total: int = 0
    is_total_known: bool = True  # if not, there are at least so many

    @property
    def offset(self) -> int:
        return (self.number - 1) * self.size

    @property
    def end(self) -> int:
        return min(self.offset + self.size, self.total)

    @property
    def last(self) -> int:
        return max(math.ceil(self.total / self.size), 1)


def page_of(items: Sequence[T], number: int, size: int = ROWS) -> tuple[Sequence[T], Pager]:
    """A number past the end gives the last page, since a list may have shrunk since its link was made."""
    pager = Pager(min(number, Pager(1, size, len(items)).last), size, len(items))
    return items[pager.offset : pager.end], pager
