"""Reads the messages of operations."""

import json
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from agent_otel._db.database import Connection
from agent_otel._model.values import Json, as_text
from agent_otel._store.filters import Where
from agent_otel._store.records import Message
from agent_otel._store.tables import ENTRIES, MESSAGES, TRANSCRIPTS

_ERASED = Message(role="erased", parts=())


class TranscriptIds(NamedTuple):
    """The ids of one operation's messages."""

    input: list[int]
    output: list[int]


def transcripts_of(connection: Connection, entries: Where, limit: int = 2**62) -> dict[str, TranscriptIds]:
    """By entry, the earliest first."""
    rows = connection.rows(
        f"""SELECT entry_id, input_ids, output_ids FROM {TRANSCRIPTS}
        WHERE (start_us, entry_id) IN (SELECT start_us, id FROM {ENTRIES} WHERE {entries.sql})
        ORDER BY start_us LIMIT ?""",
        (*entries.values, limit),
    )
    return {entry_id: TranscriptIds(_ids(inputs), _ids(outputs)) for entry_id, inputs, outputs in rows}


def ids_in(transcripts: Mapping[str, TranscriptIds]) -> set[int]:
    return {message_id for ids in transcripts.values() for side in ids for message_id in side}


def _ids(stretches: str) -> list[int]:
    return [message_id for first, length in json.loads(stretches) for message_id in range(first, first + length)]


def read(connection: Connection, ids: Iterable[int]) -> dict[int, Message]:
    messages = dict.fromkeys(ids, _ERASED)
    if messages:
        sql = f"SELECT id, body FROM {MESSAGES} WHERE body IS NOT NULL AND id {connection.any_of}"
        for message_id, body in connection.rows(sql, (connection.listed(messages),)):
            plain = json.loads(body)
            parts = tuple(part if isinstance(part, dict) else _text_part(part) for part in plain.get("parts", ()))
            messages[message_id] = Message(role=as_text(plain.get("role", "")), parts=parts, name=plain.get("name"))
    return messages


def _text_part(content: Json) -> Mapping[str, Json]:
    """For the mark where a message was cut."""
    return {"type": "text", "content": content}


def last_said_by(role: str, messages: Sequence[Message]) -> str | None:
    return next((message.text for message in reversed(messages) if message.role == role and message.text), None)
