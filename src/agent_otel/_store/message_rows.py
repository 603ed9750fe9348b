"""Writes messages. Each is stored once for its session, however many calls repeat it.

A session's messages get consecutive ids, in the order in which they first appear. So a history is one stretch of ids,
and its transcript is as small at the 200th call as at the first.
"""

import os
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from agent_otel._db.database import Connection
from agent_otel._model.messages import PlainMessage
from agent_otel._model.values import Json, shortened, to_json
from agent_otel._redaction.redactor import Redactor
from agent_otel._runtime import health
from agent_otel._runtime.guard import report_bug
from agent_otel._store import texts
from agent_otel._store.entry import EntryMessages
from agent_otel._store.rows import digest
from agent_otel._store.tables import ENTRIES, MESSAGES, TRANSCRIPTS

MAX_MESSAGE_LENGTH = 1_000_000
_MAX_REMEMBERED_LENGTH = 4_000_000
_REPEAT_STEP = 0x1E3779B97F4A7C15


class _Message(NamedTuple):
    """A redacted message. Its digest is of the redacted text, so that it tells nothing of a secret."""

    digest: int
    body: str
    words: str


class EncodedTranscript(NamedTuple):
    """An entry's messages, ready to be written."""

    entry_id: str
    start_us: int
    input: list[_Message]
    output: list[_Message]


class MessageEncoder:
    """Reads and redacts transcripts. It remembers the latest messages, since the next call will repeat them."""

    def __init__(self, redactor: Redactor) -> None:
        self._redactor = redactor
        self._known: dict[str, _Message] = {}
        self._known_length = 0

    def encode(self, items: Iterable[EntryMessages]) -> list[EncodedTranscript]:
        """The latest transcript of each entry. One that cannot be read is counted, and costs the others nothing."""
        encoded = []
        for item in {(item.start_ns, item.entry_id): item for item in items}.values():
            try:
                sides = [list(map(self._message, side)) for side in item.transcript.read()]
            except Exception as error:
                health.dropped("store_messages_unreadable")
                report_bug(self.encode, error)
                continue
            if any(sides):
                encoded.append(EncodedTranscript(item.entry_id, item.start_ns // 1000, *sides))
        return encoded

    def _message(self, plain: PlainMessage) -> _Message:
        key = to_json(plain)
        if (message := self._known.get(key)) is not None:
            return message
        masked: Json = self._redactor.value(plain)
        body = key if masked is plain else to_json(masked)
        length = MAX_MESSAGE_LENGTH
        while len(body) > MAX_MESSAGE_LENGTH and length > 16:
            length = length * 9 // 10 if length == MAX_MESSAGE_LENGTH else length // 4
            masked = shortened(masked, length, max(length // 100, 8))
            body = to_json(masked)
        message = _Message(digest(body), body, texts.words_of(texts.text_of_message(masked)))
        if self._known_length + len(key) > _MAX_REMEMBERED_LENGTH:
            self._known.clear()
            self._known_length = 0
        if len(key) <= _MAX_REMEMBERED_LENGTH:
            self._known[key] = message
            self._known_length += len(key)
        return message


def write(connection: Connection, transcripts: Sequence[EncodedTranscript]) -> list[texts.Text]:
    """Write transcripts whose entries are stored. Returns the words of the messages that were new."""
    if not transcripts:
        return []
    entries = connection.rows_at_once(
        "start_us, id, session_id, trace_number",
        f"{ENTRIES} WHERE start_us {connection.any_of}",
        (connection.listed({transcript.start_us for transcript in transcripts}),),
    )
    places = {(start_us, entry_id): place for start_us, entry_id, *place in entries}
    session_ids = {session_id for session_id, _ in places.values()}
    connection.lock_sessions(session_ids)
    numbering = _Numbering(connection, session_ids)
    rows = []
    messages = []
    new_texts = []
    for entry_id, start_us, *sides in transcripts:
        if (start_us, entry_id) not in places:  # its row was dropped, and counted
            continue
        session_id, trace_number = places[start_us, entry_id]
        repeats = Counter[int]()
        stretches = []
        for side in sides:
            ids = []
            for message in side:
                # A message that one history has twice is stored twice, or each repeat would break the stretch.
                key = (message.digest + repeats[message.digest] * _REPEAT_STEP) % 2**63
                repeats[message.digest] += 1
                message_id, is_new = numbering.id_of(session_id, key)
                ids.append(message_id)
                if is_new:
                    messages.append((message_id, session_id, key, entry_id, message.body))
                    new_texts.append((start_us, entry_id, message_id, trace_number, message.words))
            stretches.append(to_json(_stretches(ids)))
        rows.append((start_us, entry_id, *stretches))
    connection.insert(f"INSERT INTO {MESSAGES} VALUES {{rows}}", messages)
    connection.insert(
        f"""INSERT INTO {TRANSCRIPTS} VALUES {{rows}} ON CONFLICT (start_us, entry_id)
        DO UPDATE SET input_ids = excluded.input_ids, output_ids = excluded.output_ids""",
        rows,
    )
    return new_texts


class _Numbering:
    """The ids of some sessions' messages. A session's first is random, so that processes need not agree on it."""

    def __init__(self, connection: Connection, session_ids: Iterable[str]) -> None:
        self._ids: dict[tuple[str, int], int] = {}
        self._last = defaultdict[str, int](int)
        source = f"{MESSAGES} WHERE session_id {connection.any_of}"
        for session_id, key, message_id in connection.rows_at_once(
            "session_id, digest, id", source, (connection.listed(session_ids),)
        ):
            self._ids[session_id, key] = message_id
            self._last[session_id] = max(self._last[session_id], message_id)

    def id_of(self, session_id: str, key: int) -> tuple[int, bool]:
        """A message's id, and whether it is new."""
        if (known := self._ids.get((session_id, key))) is not None:
            return known, False
        message_id = (self._last[session_id] or int.from_bytes(os.urandom(8)) >> 2) + 1
        self._ids[session_id, key] = self._last[session_id] = message_id
        return message_id, True


def _stretches(ids: list[int]) -> Json:
    stretches: list[list[int]] = []
    for message_id in ids:
        if stretches and sum(stretches[-1]) == message_id:
            stretches[-1][1] += 1
        else:
            stretches.append([message_id, 1])
    return [[first, length] for first, length in stretches]
