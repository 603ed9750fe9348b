"""Prints results in each format. Whatever came from outside stays inert text in all of them."""

import enum
import json
import re
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Annotated, NoReturn, TypeVar

import typer

from agent_otel._cli import layout
from agent_otel._cli.layout import AS_IT_IS, Fit
from agent_otel._model.values import printable, to_plain

T = TypeVar("T")
_MARGIN = "  │ "


class Format(enum.StrEnum):
    """The values of `--format`."""

    terminal = "terminal"
    json = "json"
    markdown = "markdown"


FormatOption = Annotated[Format, typer.Option("--format", metavar="FORMAT", help="terminal, json or markdown.")]


def write(line: str = "") -> None:
    encoding = sys.stdout.encoding or "utf-8"
    print(printable(line).encode(encoding, "replace").decode(encoding))


def warn(message: str) -> None:
    print(f"agent-otel: {printable(message)}", file=sys.stderr)


def fail(message: str) -> NoReturn:
    warn(message)
    raise typer.Exit(1)


def confirm(question: str) -> None:
    print(f"{printable(question)} [y/N] ", end="", file=sys.stderr, flush=True)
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


def write_table(head: Sequence[str], rows: Iterable[Sequence[object]], format: Format, fit: Fit = AS_IT_IS) -> None:
    if format is Format.markdown:
        for row in (head, ["---"] * len(head), *rows):
            write(table_line(row))
        return
    cells = [[printable(cell_text(cell)) for cell in row] for row in rows]
    for line in layout.table(list(map(printable, head)), cells, fit):
        write(line)


def write_records(
    records: Sequence[T], columns: Mapping[str, Callable[[T], object]], format: Format, fit: Fit = AS_IT_IS
) -> None:
    if format is Format.json:
        write_json(records)
    elif records:
        write_table(list(columns), ([cell(record) for cell in columns.values()] for record in records), format, fit)
    else:
        write("Nothing found.")


def write_paragraph(text: str, format: Format, prefix: str = "") -> None:
    """Print a text on one line, or on as many as a terminal needs. The `prefix` stands before the first."""
    width = layout.terminal_width()
    if format is Format.markdown or width is None:
        write(prefix + escaped(text, format))
        return
    for line in layout.wrapped(printable(text), width - len(prefix)):
        write(prefix + line)
        prefix = " " * len(prefix)


def write_note(text: str, format: Format) -> None:
    """Print a remark after a result. Beside JSON it goes to standard error."""
    if format is Format.json:
        warn(text)
    else:
        write()
        write_paragraph(text, format)


def write_quoted(text: str, format: Format) -> None:
    """Print a stored text of any length. Each of its lines has a margin, so that none can pass for one of ours."""
    width = layout.terminal_width()
    for line in re.split(r"\r?\n", text):
        line = line.expandtabs(4)
        if format is Format.markdown:
            write(f"> {escaped(line, format)}  ")
            continue
        for piece in layout.wrapped(printable(line), width and width - len(_MARGIN)):
            write((_MARGIN + piece).rstrip())
