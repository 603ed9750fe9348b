"""`agent-otel erase`: removes a user's or a session's data from the store, and says where else it may be."""

from typing import Annotated

import typer

from agent_otel._cli.options import StoreOption, YesOption, opened
from agent_otel._cli.output import Format, FormatOption, confirm, fail, write_json, write_note, write_paragraph
from agent_otel._readers.formatting import counted
from agent_otel.store import Erasure


def erase(
    user: Annotated[str | None, typer.Option(metavar="ID", help="The user's whole id.")] = None,
    session: Annotated[str | None, typer.Option(metavar="ID", help="The session's whole id.")] = None,
    yes: YesOption = False,
    store: StoreOption = None,
    format: FormatOption = Format.terminal,
) -> None:
    """Remove a user's or a session's data for good. It counts first, and asks."""
    if (user is None) == (session is None) or not (user or session):
        fail("name one to erase: --user ID or --session ID")
    whose = f"session {session!r}"
    if user is not None:
        whose = f"user {user!r}"
    with opened(store, writes=True) as source:
        erased = source.erase(user=user, session=session, dry_run=not yes)
        if not yes and not _is_empty(erased):
            confirm(f"Erase {_counts(erased)} of {whose}? This cannot be undone.")
            erased = source.erase(user=user, session=session)
    if format is Format.json:
        write_json(erased)
    elif not _is_empty(erased):
        write_paragraph(f"Erased {_counts(erased)} of {whose}.", format)
    if _is_empty(erased):
        _say_that_nothing_matched(whose, yes, format)
    if format is not Format.json:
        write_note("It cannot reach:", format)
        for place in erased.not_reached:
            write_paragraph(place, format, prefix="- ")


def _is_empty(erased: Erasure) -> bool:
    return not (erased.sessions or erased.runs or erased.entries or erased.messages)


def _counts(erased: Erasure) -> str:
    nouns = {"session": erased.sessions, "run": erased.runs, "record": erased.entries, "message": erased.messages}
    *first, last = (counted(count, noun) for noun, count in nouns.items())
    return f"{', '.join(first)} and {last}"


def _say_that_nothing_matched(whose: str, has_run: bool, format: Format) -> None:
    sequel = "Nothing was erased; with --yes it still clears the space that earlier deletions left."
    if has_run:
        sequel = "It still ran, to clear the space that earlier deletions left."
    sentence = f"The store holds nothing of {whose}. The id must be whole. {sequel}"
    if format is Format.json:
        write_note(sentence, format)
    else:
        write_paragraph(sentence, format)
