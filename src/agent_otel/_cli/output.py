"""Prints results in each format. Whatever came from outside stays inert text in all of them."""

import enum
import json
import re
import sys
from collections.abc import Iterable, Sequence
from typing import Annotated, NoReturn

import typer

from agent_otel._model.values import printable, to_plain

_FIGURE = re.compile(r"[$\d.,%+]*( m?s| min| h)?|unpriced|unmetered|unknown")


class Format(enum.StrEnum):
    """The values of `--format`."""

    terminal = "terminal"
    json = "json"
    markdown = "markdown"


FormatOption = Annotated[Format, typer.Option("--format", help="How to print.")]


def write(line: str = "") -> None:
    encoding = sys.stdout.encoding or "utf-8"
    print(printable(line).encode(encoding, "replace").decode(encoding))


def fail(message: str) -> NoReturn:
    print(f"agent-otel: {printable(message)}", file=sys.stderr)
    raise typer.Exit(1)


def confirm(question: str) -> None:
    print(f"{question} [y/N] ", end="", file=sys.stderr, flush=True)
    if sys.stdin.readline().strip().lower() not in ("y", "yes"):
        fail("nothing was changed; --yes skips the question")


def write_json(value: object) -> None:
    print(json.dumps(to_plain(value), indent=2))


def report(result: object, sentence: str, format: Format) -> None:
    """Print a command's result: as JSON, or else as the sentence."""
    if format is Format.json:
        write_json(result)
    else:
        write(escaped(sentence, format))


def escaped(text: str, format: Format) -> str:
    if format is not Format.markdown:
        return text
    return re.sub(r"[\\`*\[\]<>|&~$!#@]|(?<![^\W_])_|_(?![^\W_])|:(?=//)|(?<=www)\.", r"\\\g<0>", printable(text))


def cell_text(value: object) -> str:
    if value is None:
        return ""
    return str(value)


def table_line(row: Iterable[object]) -> str:
    """One row of a Markdown table."""
    return f"| {' | '.join(escaped(cell_text(cell), Format.markdown) for cell in row)} |"


def write_table(head: Sequence[str], rows: Iterable[Sequence[object]], format: Format) -> None:
    if format is Format.markdown:
        for row in (head, ["---"] * len(head), *rows):
            write(table_line(row))
        return
    cells = [[printable(cell_text(cell)) for cell in row] for row in rows]
    lines = [[title.upper() for title in head], *cells]
    columns = [_aligned(column) for column in zip(*lines, strict=True)]
    for line in zip(*columns, strict=True):
        write("  ".join(line).rstrip())


def _aligned(column: Sequence[str]) -> list[str]:
    """Pad a column, title first, to one width: figures to the right and text to the left."""
    width = max(map(len, column))
    if all(_FIGURE.fullmatch(cell) for cell in column[1:]):
        return [cell.rjust(width) for cell in column]
    return [cell.ljust(width) for cell in column]
