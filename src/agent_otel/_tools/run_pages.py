"""Turns a run into pages for an agent. Nothing in its tree is cut: a long text goes on in the items that follow."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from agent_otel._analysis import capture_advice, conversation, trees
from agent_otel._analysis.conversation import Exchange
from agent_otel._model.values import Json, as_text
from agent_otel._store.entry import FACT_TYPES
from agent_otel._store.records import EventRecord, Message, OperationRecord, RunDetail
from agent_otel._tools import replies
from agent_otel._tools.replies import MAX_REPLY_LENGTH, short_json, size_of

Item = dict[str, Any]
_MAX_PIECE_LENGTH = 2000


def page_of(detail: RunDetail, offset: int, with_messages: bool) -> dict[str, Any]:
    items = [piece for item in _items(detail) for piece in _pieces(item)]
    reply: dict[str, Any] = {"trace_id": detail.run.trace_id}
    if offset == 0:
        reply |= _overview(detail, items)
        if with_messages and (note := capture_advice.missing_content(detail.operations)):
            reply["note"] = note
    kept = replies.fitting(items[offset:], MAX_REPLY_LENGTH - size_of(reply))
    return reply | {"items": kept, "total_items": len(items)} | replies.continuation(offset + len(kept), len(items))


def _overview(detail: RunDetail, items: list[Item]) -> dict[str, Any]:
    """What the first page has beside its items: above all the failures, wherever in the tree they are."""
    failures = [
        {key: item.get(key) for key in ("id", "kind", "name", "error_type", "error_message")} | {"offset": offset}
        for offset, item in enumerate(items)
        if item.get("arose_here")
    ]
    shown = replies.latest("failures", failures, MAX_REPLY_LENGTH // 4)["failures"]
    said = [{"name": score.name, "value": score.value, "comment": score.comment} for score in detail.scores]
    return {
        "run": short_json(detail.run),
        **short_json({"output": detail.output}),
        "failures": shown,
        "earlier_failure_offsets": [it["offset"] for it in failures[: len(failures) - len(shown)]][-100:],
        "scores": replies.latest("scores", said, MAX_REPLY_LENGTH // 8)["scores"],
    }


def _items(detail: RunDetail) -> Iterator[Item]:
    """Each operation, parents first, followed by its new messages and its events."""
    origins = trees.origins_of_failures(detail.operations, detail.events)
    exchanges = conversation.exchanges(detail.operations)
    facts = [event for event in detail.events if event.type in FACT_TYPES]
    holders = trees.holders_of(facts, detail.operations)
    facts_by_holder = defaultdict[str | None, list[EventRecord]](list)
    for event in facts:
        facts_by_holder[holders[event.id]].append(event)
    for operation, depth in trees.depth_first(detail.operations):
        exchange = exchanges.get(operation.id, Exchange([], []))
        item = _operation(operation, depth, operation.id in origins)
        if len(detail.run.services) > 1:
            item["service"] = operation.service
        yield item | {"repeated_messages": exchange.repeated or None}
        yield from (_message(message, "input_of", operation) for message in exchange.input)
        yield from (_message(message, "output_of", operation) for message in exchange.output)
        yield from map(_event, facts_by_holder.pop(operation.id, ()))
    for events in facts_by_holder.values():
        yield from map(_event, events)


def _operation(operation: OperationRecord, depth: int, is_origin: bool) -> Item:
    item: Item = {"id": operation.id, "depth": depth, "kind": operation.kind, "name": operation.name}
    item |= {"status": operation.status, "duration_ms": operation.duration_ms}
    if operation.unmetered_requests:
        item["unmetered"] = True
    elif operation.input_tokens or operation.output_tokens:
        item |= {"input_tokens": operation.input_tokens, "output_tokens": operation.output_tokens}
    if operation.unpriced_requests:
        item["unpriced"] = True
    item["cost_usd"] = operation.cost_usd or None
    if is_origin:
        item |= {"arose_here": True, "error_type": operation.error_type, "error_message": operation.error_message}
    elif operation.status == "error":
        item["passed_up"] = True
    item["serves_parent"] = operation.serves_parent or None
    return item | {"arguments": operation.arguments, "result": operation.result}


def _message(message: Message, side: str, operation: OperationRecord) -> Item:
    return {side: operation.id, "role": message.role, "name": message.name, "text": conversation.text_of(message)}


def _event(event: EventRecord) -> Item:
    item: Item = {"id": event.id, "in": event.operation_id, "type": event.type, "name": event.name}
    return item | {"fields": dict(event.fields) or None}


def _pieces(item: Item) -> list[Item]:
    """An item without what is unset, and then one more for each further piece of a long value."""
    first: Item = {}
    rest: list[Item] = []
    for key, value in item.items():
        if value is not None:
            first[key], *more = _split(value)
            rest += ({"continues": key, "text": piece} for piece in more)
    return [first, *rest]


def _split(value: Json) -> list[Json]:
    if size_of(value) <= _MAX_PIECE_LENGTH:
        return [value]
    text = as_text(value)
    pieces: list[Json] = []
    start = 0
    while start < len(text):
        length = _MAX_PIECE_LENGTH
        while size_of(text[start : start + length]) > _MAX_PIECE_LENGTH:  # JSON writes a character with up to 12
            length = length * 3 // 4
        pieces.append(text[start : start + length])
        start += length
    return pieces
