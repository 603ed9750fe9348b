"""Lays a table out in a terminal's width. Its cells must be printable already."""

import itertools
import os
import re
import shutil
import sys
import textwrap
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from rich.cells import cell_len, chop_cells, set_cell_size

_FIGURE = re.compile(r"[$\d.,%+-]*( m?s| min| h| pt)?( \(\S+\))?|unpriced|unmetered|unknown")
_GAP = "  "
_NARROWEST_TERMINAL = 40
_NARROWEST_NAME = 16
_LONG_NAME = 24
_NARROWEST_PROSE = 32


class Fit(NamedTuple):
    """How a table gives way in a narrow terminal. With no terminal, nothing is lost."""

    spare: Sequence[str] = ()  # the columns that may be left out, the least needed first
    names: Sequence[str] = ()  # those that may be shortened
    prose: str | None = None  # the last, which wraps, or goes beneath its row


AS_IT_IS = Fit()


def terminal_width() -> int | None:
    """None for a pipe or a file, unless `COLUMNS` says otherwise."""
    if not sys.stdout.isatty() and not os.environ.get("COLUMNS", "").isdigit():
        return None
    return max(shutil.get_terminal_size().columns, _NARROWEST_TERMINAL)


def wrapped(text: str, width: int | None) -> list[str]:
    if width is None or cell_len(text) <= width:
        return [text]
    lines = textwrap.wrap(text, width, break_on_hyphens=False) or [""]
    return [piece for line in lines for piece in chop_cells(line, width) or [""]]


def table(head: Sequence[str], rows: Sequence[Sequence[str]], fit: Fit) -> Iterator[str]:
    columns = [list(column) for column in zip(head, *rows, strict=True)]
    width = terminal_width()
    if width is None or fit == AS_IT_IS:
        yield from (line.rstrip() for line in _lines(columns))
        return
    columns = [column for column in columns if any(column[1:]) or column[0] not in (*fit.spare, fit.prose)]
    prose = []
    if columns[-1][0] == fit.prose:
        prose = columns.pop()
        columns = _with_room_for_prose(columns, width, fit)
    columns, left_out = _narrowed(columns, width, fit)
    if prose:
        yield from _with_prose(columns, prose, width)
    else:
        yield from (line.rstrip() for line in _lines(columns))
    if left_out:
        yield ""
        yield from wrapped(f"No room for: {', '.join(left_out)}. --format json has all.", width)


def _with_room_for_prose(columns: list[list[str]], width: int, fit: Fit) -> list[list[str]]:
    """Shorter names, if that is enough to keep each row on one line."""
    room = width - _NARROWEST_PROSE - len(_GAP)
    shorter = [list(column) for column in columns]
    _shorten(shorter, room, fit.names, width, _LONG_NAME)
    if _width_of(shorter) <= room:
        return shorter
    return columns


def _narrowed(columns: list[list[str]], width: int, fit: Fit) -> tuple[list[list[str]], list[str]]:
    """The columns that fit, and the titles of the others. Long names give way before whole columns do."""
    _shorten(columns, width, fit.names, width * 2 // 5, _LONG_NAME)
    left_out = []
    for title in fit.spare:
        if _width_of(columns) > width and any(column[0] == title for column in columns):
            columns = [column for column in columns if column[0] != title]
            left_out.append(title)
    _shorten(columns, width, fit.names, _NARROWEST_NAME, _NARROWEST_NAME)
    return columns, left_out


def _shorten(columns: list[list[str]], width: int, titles: Sequence[str], least_of_first: int, least: int) -> None:
    """Cut names while the table is too wide, the widest column first. A tree, in the first column, needs more room."""
    for column in sorted((it for it in columns if it[0] in titles), key=_widest, reverse=True):
        floor = least
        if column is columns[0]:
            floor = least_of_first
        room = max(_widest(column) - (_width_of(columns) - width), floor)
        column[1:] = [_clipped(cell, room) for cell in column[1:]]


def _clipped(text: str, width: int) -> str:
    if cell_len(text) <= width:
        return text
    return f"{set_cell_size(text, width - 1)}…"


def _with_prose(columns: list[list[str]], prose: list[str], width: int) -> Iterator[str]:
    """A text wraps within its column, or else goes beneath its row."""
    start = _width_of(columns) + len(_GAP)
    room = width - start
    title, *lines = _lines(columns)
    is_beside = [room >= _NARROWEST_PROSE or cell_len(text) <= room for text in prose]
    if is_beside[0] and any(itertools.compress(prose[1:], is_beside[1:])):
        title += _GAP + prose[0].upper()
    yield title.rstrip()
    for line, text, fits in zip(lines, prose[1:], is_beside[1:], strict=True):
        if fits:
            first, *more = wrapped(text, room)
            yield f"{line}{_GAP}{first}".rstrip()
            yield from (" " * start + piece for piece in more)
            continue
        yield line.rstrip()
        if text:
            margin = " " * min(len(line) - len(line.lstrip()) + 2, width // 2) + "│ "
            yield from (margin + piece for piece in wrapped(text, width - len(margin)))


def _widest(column: Sequence[str]) -> int:
    return max(map(cell_len, column))


def _width_of(columns: Sequence[Sequence[str]]) -> int:
    return sum(map(_widest, columns)) + len(_GAP) * (len(columns) - 1)


def _lines(columns: Sequence[Sequence[str]]) -> list[str]:
    return [_GAP.join(cells) for cells in zip(*map(_aligned, columns), strict=True)]


def _aligned(column: Sequence[str]) -> list[str]:
    """Pad a column, title first, to one width: figures to the right and text to the left."""
    cells = [column[0].upper(), *column[1:]]
    width = _widest(cells)
    if all(_FIGURE.fullmatch(cell) for cell in column[1:]):
        return [" " * (width - cell_len(cell)) + cell for cell in cells]
    return [cell + " " * (width - cell_len(cell)) for cell in cells]
