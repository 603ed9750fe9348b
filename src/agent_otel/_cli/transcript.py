"""Prints what was said in some operations, in order of time, each message once."""

from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import NamedTuple

from agent_otel._analysis import conversation, trees
from agent_otel._cli.output import Format, write, write_paragraph, write_quoted
from agent_otel._model.values import as_text
from agent_otel._readers.formatting import counted
from agent_otel.store import EventRecord, Message, OperationRecord

_ID_LENGTH = 8

Text = tuple[str, str]  # a label, and what stands beneath it


class _Passage(NamedTuple):
    """The texts of one operation at one time."""

    at: datetime
    title: str
    texts: list[Text]


def write_conversation(operations: Sequence[OperationRecord], events: Sequence[EventRecord], format: Format) -> None:
    for passage in sorted(_passages(operations, events), key=lambda passage: passage.at):
        write()
        if format is Format.markdown:
            write_paragraph(passage.title, format, prefix="### ")
        else:
            write_paragraph(passage.title, format, prefix="── ")
        write_texts(passage.texts, format)


def write_texts(texts: Sequence[Text], format: Format) -> None:
    for label, text in texts:
        if format is Format.markdown:
            write()
        write_paragraph(f"{label}:", format)
        write_quoted(text, format)


def own_texts(operation: OperationRecord, *, with_error: bool) -> list[Text]:
    values = {"arguments": operation.arguments, "result": operation.result}
    texts = [(label, as_text(value)) for label, value in values.items() if value is not None]
    if with_error and (error := ": ".join(filter(None, (operation.error_type, operation.error_message)))):
        texts.append(("error", error))
    return texts


def _passages(operations: Sequence[OperationRecord], events: Sequence[EventRecord]) -> Iterator[_Passage]:
    exchanges = conversation.exchanges(operations)
    told = conversation.tools_in_messages(operations)
    origins = trees.origins_of_failures(operations, events)
    for operation in operations:
        title = " ".join(filter(None, (operation.kind, operation.name, f"({operation.id[:_ID_LENGTH]})")))
        given, answer, repeated = exchanges.get(operation.id, conversation.Exchange([], []))
        own = own_texts(operation, with_error=operation.id in origins)
        if operation.id in told or operation.serves_parent:  # the messages, or the caller's end, have the rest
            own = [text for text in own if text[0] == "error"]
        if repeated:
            title += f", after {counted(repeated, 'earlier message')}"
        at_start = _texts(given, operation, "input")
        at_end = _texts(answer, operation, "output") + own
        if operation.kind in ("model", "tool"):
            passages = [_Passage(operation.started_at, title, at_start + at_end)]
        else:  # other operations come between its start and its end
            ended_at = operation.ended_at or operation.started_at
            passages = [_Passage(operation.started_at, title, at_start), _Passage(ended_at, f"end of {title}", at_end)]
        yield from (passage for passage in passages if passage.texts)


def _texts(messages: Sequence[Message], operation: OperationRecord, side: str) -> list[Text]:
    """An agent's one message is what it was called with, or returned, and its role says nothing."""
    if operation.kind != "model" and len(messages) == 1:
        return [(side, conversation.text_of(messages[0]))]
    return list(map(_text, messages))


def _text(message: Message) -> Text:
    label = message.role
    if message.name:
        label += f" {message.name}"
    return label, conversation.text_of(message)
