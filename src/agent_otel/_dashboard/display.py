"""Writes values as the pages show them. The templates escape what these functions return."""

import json
import re
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta

from markupsafe import Markup, escape

from agent_otel._dashboard.periods import parsed_time
from agent_otel._model.values import Json, as_text, printable
from agent_otel._readers.formatting import duration, figure
from agent_otel.store import Message, OperationRecord, RunRecord, SessionRecord

UNKNOWN = "\N{EN DASH}"
_PREVIEW_LENGTH = 700
_PREVIEW_LINES = 12
_SHORT_FIELD_LENGTH = 120
_FEW_MESSAGES = 4
_LAYOUT = re.compile(r"(\r?\n|\t)")


def inert(value: object) -> object:
    """Applied to all that a template writes. Control characters are spelled out, since some reorder what follows."""
    if value is None:
        return ""
    if type(value) is not str or value.isprintable():
        return value
    pieces = _LAYOUT.split(value)
    pieces[::2] = map(printable, pieces[::2])
    return "".join(pieces)


def verbatim(value: str | None) -> Markup:
    """For the value of a form's field, which must come back as it is stored."""
    return escape(value or "")


def line(value: Json, length: int = 200) -> str:
    """The start of a value, on one line."""
    if value is None:
        return ""
    text = as_text(value)
    start = " ".join(text[: length * 4].split())
    if len(start) > length or len(text) > length * 4:
        return f"{start[:length]}…"
    return start


def readable(value: Json) -> str:
    """A text as it is, and anything else as indented JSON."""
    if isinstance(value, str):
        return value
    return json.dumps(value, indent=2, ensure_ascii=False)


def field(value: Json) -> Json:
    """A value of a list of fields: on one line if it is short."""
    if not isinstance(value, str) and len(text := json.dumps(value, ensure_ascii=False)) <= _SHORT_FIELD_LENGTH:
        return text
    return value


def preview(text: str) -> str | None:
    """The start of a text that is long enough to fold. None for any other."""
    if len(text) <= 2 * _PREVIEW_LENGTH and text.count("\n") < 2 * _PREVIEW_LINES:
        return None
    return "\n".join(text[:_PREVIEW_LENGTH].split("\n")[:_PREVIEW_LINES]) + "…"


def history_length(messages: Sequence[Message]) -> int:
    """How many of a call's input messages to fold: those before the last answer, unless all are few."""
    if len(messages) <= _FEW_MESSAGES:
        return 0
    answers = [place for place, message in enumerate(messages) if message.role == "assistant"]
    return max(answers, default=0)


def number(value: int) -> str:
    return f"{value:,}"


def score(value: Json) -> str:
    if not isinstance(value, int | float):
        return line(value, 40)
    return figure(value)


def when(time: datetime) -> str:
    """The year is left out while it is this one."""
    if time.year != datetime.now(UTC).year:
        return f"{time:%Y-%m-%d %H:%M:%S}"
    return f"{time:%b} {time.day} {time:%H:%M:%S}"


def bound(text: str | None, if_missing: str) -> str:
    """One end of a period, as a URL gives it."""
    if not text:
        return if_missing
    return when(parsed_time(text))[: -len(":00")]


def key_title(key: str) -> str:
    if key.startswith("label:"):
        return f"Label {line(key.removeprefix('label:'), 24)}"
    return key.capitalize()


def exactly(time: datetime) -> str:
    return f"{time:%Y-%m-%d %H:%M:%S}.{time.microsecond // 1000:03} UTC"


def took(record: RunRecord | OperationRecord | SessionRecord) -> str:
    """A duration; or for running work the time so far, always to the second, so that it can be seen to move."""
    if isinstance(record, SessionRecord):
        if record.ended_at is not None:
            length = duration((record.ended_at - record.started_at) / timedelta(milliseconds=1))
            if record.status == "abandoned":  # it went on after the last thing that was stored
                return f"{length}+"
            return length
    elif record.status != "running":
        return duration(record.duration_ms) or UNKNOWN
    minutes, seconds = divmod(max(int((datetime.now(UTC) - record.started_at).total_seconds()), 0), 60)
    if not minutes:
        return f"{seconds} s"
    if minutes < 60:
        return f"{minutes} min {seconds:02} s"
    return f"{minutes // 60} h {minutes % 60:02} min {seconds:02} s"


def marked(text: str, query: str) -> list[tuple[str, bool]]:
    """A text in pieces, each with whether it is one of a search's words."""
    words = sorted(set(re.findall(r"[^\W_]+", query)), key=len, reverse=True)
    if not words:
        return [(text, False)]
    pieces = re.split(f"(?<![a-z0-9])({'|'.join(words)})", text, flags=re.IGNORECASE)
    return [(piece, place % 2 == 1) for place, piece in enumerate(pieces)]
