"""Writes the cells that several commands' tables share."""

from collections.abc import Mapping, Sequence
from datetime import datetime

from agent_otel._cli.layout import terminal_width
from agent_otel._cli.output import Format
from agent_otel._model.values import Json, as_text, cut
from agent_otel._readers.formatting import clock, figure, score_value
from agent_otel.store import EventRecord

SCORE_TYPES = ("score", "feedback")
_ERROR_FIELDS = ("error_type", "error_message")
_SHORT_ID_LENGTH = 12
_WIDE = 140


def _is_narrow(format: Format) -> bool:
    return format is Format.terminal and (terminal_width() or _WIDE) < _WIDE


def moment(when: datetime, format: Format) -> str:
    """In a narrow terminal, without the year if it is this one."""
    local = when.astimezone()
    if _is_narrow(format) and local.year == datetime.now().astimezone().year:
        return f"{local:%m-%d %H:%M:%S}"
    return clock(when)


def trace_ids(whole_ids: Sequence[str], format: Format) -> dict[str, str]:
    """How to show each. In a narrow terminal that is its start, which every command takes, unless two share one."""
    starts = {whole_id: whole_id[:_SHORT_ID_LENGTH] for whole_id in whole_ids}
    if _is_narrow(format) and len(set(starts.values())) == len(starts):
        return starts
    return {whole_id: whole_id for whole_id in whole_ids}


def one_line(value: Json, length: int) -> str:
    if value is None:
        return ""
    return cut(" ".join(as_text(value).split()), length)


def mean_scores(scores: Mapping[str, float], scorer: str | None) -> str:
    return ", ".join(f"{name} {figure(mean)}" for name, mean in scores.items() if scorer in (None, name))


def about_unscored(scores: Sequence[Mapping[str, float]], scorer: str | None) -> str | None:
    """A note for rows that were sorted by a score that none has, so that their order is not taken for a ranking."""
    if not scores or any(mean_scores(own, scorer) for own in scores):
        return None
    if scorer is None:
        return "None of these has a score, so they are in order of time."
    return f"None of these has a score named {scorer!r}, so they are in order of time."


def summary_of(event: EventRecord, *, with_error: bool = True) -> str:
    """An event's fields, on one line. An error's message stands only where it arose."""
    fields = event.fields
    if event.is_passed_up:
        return as_text(fields.get("error_type", ""))
    if not with_error:
        fields = {key: value for key, value in fields.items() if key not in _ERROR_FIELDS}
    if event.type in SCORE_TYPES:
        said = score_value(fields)
        if "source" in fields:
            said += f" from {as_text(fields['source'])}"
        return ": ".join(filter(None, (said.strip(), as_text(fields.get("comment", "")))))
    if any(key in fields for key in _ERROR_FIELDS):
        return ": ".join(as_text(fields[key]) for key in _ERROR_FIELDS if key in fields)
    if event.type != "llm_call":
        return ", ".join(f"{key}: {as_text(value)}" for key, value in fields.items() if key != "description")
    if "input_tokens" in fields:
        return f"{fields['input_tokens']} in, {fields.get('output_tokens', 0)} out"
    return ""
