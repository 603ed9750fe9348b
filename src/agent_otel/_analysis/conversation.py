"""Reads the messages of operations as one conversation, without the history that each model call repeats."""

import json
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from agent_otel._model.values import Json, as_text
from agent_otel._store.records import Message, OperationRecord

_Key = tuple[str, str]


class Exchange(NamedTuple):
    """What one operation adds to the conversation."""

    input: list[Message]
    output: list[Message]
    repeated: int = 0  # how many more its input had, which an earlier call had too


class _Keys:
    """Tells equal messages by a key. It is worked out once for each, since the calls of a run share theirs."""

    def __init__(self) -> None:
        self._by_identity: dict[int, _Key] = {}

    def of(self, message: Message) -> _Key:
        if id(message) not in self._by_identity:
            # An answer comes back in the next call's history without its reasoning.
            parts = [part for part in message.parts if part.get("type") != "reasoning"]
            self._by_identity[id(message)] = (message.role, json.dumps(parts, sort_keys=True))
        return self._by_identity[id(message)]


def exchanges(operations: Sequence[OperationRecord]) -> dict[str, Exchange]:
    """By operation, for those that have messages. An agent's own are left out where a model call has them too."""
    keys = _Keys()
    spoken = [operation for operation in operations if operation.input_messages or operation.output_messages]
    found = {}
    seen = Counter[_Key]()  # the most times that one history had each: a user may say "yes" twice
    questions: set[tuple[object, ...]] = set()
    for call in (operation for operation in spoken if operation.kind == "model"):
        history = Counter[_Key]()
        new = []
        for message in call.input_messages:
            key = keys.of(message)
            history[key] += 1
            if history[key] > seen[key]:
                new.append(message)
        # A trimmed history hides such a repeat from the count. It is new if it follows something else, or in a new run.
        question = (call.trace_id, *map(keys.of, call.input_messages[-2:]))
        if not new and question not in questions:
            new = [message for message in call.input_messages[-1:] if message.role == "user"]
        questions.add(question)
        history.update(map(keys.of, call.output_messages))
        seen |= history
        found[call.id] = Exchange(new, list(call.output_messages), len(call.input_messages) - len(new))
    for other in (operation for operation in spoken if operation.kind != "model"):
        given = [message for message in other.input_messages if keys.of(message) not in seen]
        answer = [message for message in other.output_messages if keys.of(message) not in seen]
        seen.update(map(keys.of, given + answer))
        found[other.id] = Exchange(given, answer)
    return found


def tools_in_messages(operations: Sequence[OperationRecord]) -> set[str]:
    """The ids of the tool calls that a model asked for and got the result of, so that the messages tell of them."""
    inputs = {id(message): message for operation in operations for message in operation.input_messages}
    answered = {as_text(part.get("id")) for part in _parts("tool_call_response", list(inputs.values()))}
    outputs = [message for it in operations if it.kind == "model" for message in it.output_messages]
    asked = Counter(
        as_text(part.get("name")) for part in _parts("tool_call", outputs) if as_text(part.get("id")) in answered
    )
    told = set()
    for tool in (operation for operation in operations if operation.kind == "tool" and not operation.serves_parent):
        if asked[tool.name or ""] > 0:
            asked[tool.name or ""] -= 1
            told.add(tool.id)
    return told


def _parts(part_type: str, messages: Sequence[Message]) -> list[Mapping[str, Json]]:
    return [part for message in messages for part in message.parts if part.get("type") == part_type]


def text_of(message: Message) -> str:
    """All of a message's parts, for reading."""
    return "\n".join(map(_text_of_part, message.parts))


def _text_of_part(part: Mapping[str, Json]) -> str:
    call_id = ""
    if part.get("id"):
        call_id = f" {as_text(part['id'])}"
    match part.get("type"):
        case "text":
            return as_text(part.get("content"))
        case "reasoning":
            return f"[reasoning] {as_text(part.get('content'))}"
        case "tool_call":
            return f"[call{call_id}] {as_text(part.get('name'))}({as_text(part.get('arguments') or '')})"
        case "tool_call_response":
            return f"[result{call_id}] {as_text(part.get('response'))}"
        case "media":
            notes = [as_text(part[key]) for key in ("mime_type", "uri") if part.get(key)]
            if isinstance(size := part.get("bytes"), int):
                notes.append(f"{size:,} bytes")
            return f"[media] {', '.join(notes)}"
    return as_text(dict(part))
