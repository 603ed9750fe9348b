"""The words that search finds. We split them ourselves, so that both databases find the same."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from agent_otel._db.database import Connection
from agent_otel._model.values import Json
from agent_otel._store.tables import TEXTS

MAX_SEARCHED_LENGTH = 200_000  # of one entry or message. PostgreSQL limits the words of one row to 1 MB
NO_MESSAGE = 0
_ASCII_SEPARATORS = bytes(code if chr(code).isalnum() else ord(" ") for code in range(256)).lower()
_ESCAPE = re.compile(r"\\(?:u[0-9a-f]{4}|\\?[nrt]|.)")  # in JSON, and in the JSON that one of its strings holds
_ACCENTS = re.compile("[\u0300-\u036f]")
# Thai, Lao, Chinese, Japanese and Korean set no spaces around each word, so each character counts as one.
_UNSPACED = "\u0e00-\u0eff\u3040-\u30ff\u3400-\u9fff\uac00-\ud7af"
_WORD = re.compile(rf"(?=\w)[{_UNSPACED}]|[^\W_{_UNSPACED}]+")
_NAMED_BY_THE_APPLICATION = ("event", "refusal")
_NOT_SEARCHED = ("type", "id", "role")  # the members of a message that give it its shape


class Source(NamedTuple):
    """The columns of an entry that its words come from."""

    id: str
    type: str
    name: str | None
    trace_number: int | None
    start_us: int
    error_type: str | None
    error_pattern: str | None
    error_message: str | None
    input: str | None
    output: str | None


SOURCE_COLUMNS = Source._fields
Text = tuple[int, str, int, int | None, str]  # an entry's start and id, a message's id, the trace and the words


def words_of(text: str) -> str:
    """In lower case, without accents or punctuation."""
    text = text[:MAX_SEARCHED_LENGTH]
    if text.isascii():
        return text.encode().translate(_ASCII_SEPARATORS).decode()
    plain = _ACCENTS.sub("", unicodedata.normalize("NFKD", text.casefold()))
    return " ".join(_WORD.findall(unicodedata.normalize("NFC", plain)))[:MAX_SEARCHED_LENGTH]


def of_entry(source: Source) -> str | None:
    """Its words, if it has any."""
    text = f"{source.input or ''} {source.output or ''}"
    if "\\" in text:
        text = _ESCAPE.sub(" ", text)
    if source.error_pattern is not None:
        text += f" {source.error_type or ''} {source.error_message or ''}"
    elif source.type in _NAMED_BY_THE_APPLICATION:
        text += f" {source.name}"
    if text.isspace():
        return None
    return words_of(text)


def text_of_message(message: Json) -> str:
    parts = message.get("parts") if isinstance(message, dict) else None
    if not isinstance(parts, list):
        return ""
    members = (item for part in parts if isinstance(part, dict) for item in part.items())
    return " ".join(leaf for key, value in members if key not in _NOT_SEARCHED for leaf in leaves(value))


def leaves(value: Json) -> Iterator[str]:
    """Each key and plain value within it, as text."""
    if isinstance(value, dict):
        for key, member in value.items():
            yield key
            yield from leaves(member)
    elif isinstance(value, list):
        for item in value:
            yield from leaves(item)
    elif value is not None:
        yield str(value)


def write(connection: Connection, texts: Sequence[Text]) -> None:
    connection.insert(
        f"""INSERT INTO {TEXTS} AS stored (start_us, entry_id, message_id, trace_number, words) VALUES {{rows}}
        ON CONFLICT (start_us, entry_id, message_id) DO UPDATE
        SET words = excluded.words, trace_number = excluded.trace_number
        WHERE stored.words <> excluded.words OR (stored.trace_number IS NULL AND excluded.trace_number IS NOT NULL)""",
        texts,
    )
