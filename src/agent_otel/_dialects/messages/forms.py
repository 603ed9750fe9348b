"""Reads messages in the forms of the GenAI conventions, OpenAI, Anthropic, Gemini, Bedrock and LangChain.

Any library may put any of these on its spans, so a value is known by its form, and not by who wrote it.
"""

from collections.abc import Iterable, Mapping
from itertools import groupby
from typing import Any, NamedTuple

from agent_otel._dialects.messages.parts import (
    Part,
    first,
    parsed,
    parts_in,
    plain,
    text_part,
    tool_call,
    tool_response,
    type_of,
)
from agent_otel._model.messages import PlainMessage

_ROLES = {
    **dict.fromkeys(("system", "developer"), "system"),
    **dict.fromkeys(("user", "human"), "user"),
    **dict.fromkeys(("assistant", "ai", "model", "chatbot", "aimessagechunk", "tool-call"), "assistant"),
    **dict.fromkeys(("tool", "function", "tool-response"), "tool"),
}
_CONTENT = ("parts", "content", "contents", "blocks")
_SYSTEM = ("system", "instructions", "system_instruction", "systemInstruction", "system_prompt")
# The members of a request or a response that hold its messages. Those of the last row count only for a model call.
_ANSWERS = ("choices", "generations", "candidates")
_LISTS = ("messages", "replies", "contents", *_ANSWERS)
_OF_MODELS = ("message", "output", "input", "content", "prompt")
_RESPONSES_ITEMS = ("function_call", "function_call_output", "custom_tool_call", "custom_tool_call_output", "reasoning")
_MAX_DEPTH = 8


class Message(NamedTuple):
    """One message, as it was found."""

    role: str
    parts: list[Part]
    name: object = None


def messages_in(value: object, role: str, is_model: bool) -> list[Message]:
    """Of a request, a response, a graph's state, a message or a list. Anything else is one message of `role`."""
    found = _search(parsed(value), role, is_model, _MAX_DEPTH)
    if found is None:
        return [Message(role, text_part(value))]
    return found


def system_messages(value: object) -> list[Message]:
    content = parsed(value)
    if isinstance(content, Mapping) and "parts" in content:
        content = content["parts"]
    if isinstance(content, list | tuple) and all(isinstance(it, str) or type_of(it) for it in content):
        return [Message("system", parts_in(content))]
    return [Message("system", text_part(value))]


def _search(value: Any, role: str, is_model: bool, depth: int) -> list[Message] | None:
    """None where the value holds no message that we know."""
    if depth == 0:
        return None
    if isinstance(value, list | tuple):
        return _search_list(value, role, is_model, depth - 1)
    if not isinstance(value, Mapping):
        return None
    if (message := _message(value, role)) is not None:
        return [message]
    for key in (*_LISTS, *(_OF_MODELS if is_model else ())):
        if not (inner := value.get(key)):
            continue
        found = _search(inner, role, is_model or key in _ANSWERS, depth - 1)
        if found is None and role == "user" and (is_model or key == "messages"):
            found = _loose(inner, role)
        if found is not None:
            return [*_system_of(value, role), *found]
    if is_model and depth < _MAX_DEPTH and isinstance(value.get("text"), str):  # a completion's choice, or a generation
        return [Message(role, text_part(value["text"]))]
    return None


def _search_list(items: Any, role: str, is_model: bool, depth: int) -> list[Message] | None:
    if len(items) == 2 and isinstance(items[0], str) and items[0] in _ROLES:  # LangChain's ("user", "…")
        return [Message(_ROLES[items[0]], parts_in(items[1]))]
    if is_model and items and all(map(_is_block, items)):
        return [Message(role, parts_in(items))]
    found = [_search(item, role, is_model, depth) for item in items]
    if items and all(messages is None for messages in found):
        return None
    listed = []
    for item, messages in zip(items, found, strict=True):
        listed += [Message(role, parts_in(item))] if messages is None else messages
    return listed


def _is_block(item: Any) -> bool:
    """Whether it is a part that names its type, as in Anthropic's `content`."""
    return type_of(item) is not None and item.get("type") not in (None, *_RESPONSES_ITEMS)


def _loose(value: object, role: str) -> list[Message]:
    """What stands where messages should: texts, or parts."""
    if isinstance(value, list | tuple) and all(isinstance(item, str) for item in value):
        return [Message(role, text_part(item)) for item in value]
    return [Message(role, parts_in(value))]


def _system_of(request: Mapping[str, Any], role: str) -> list[Message]:
    if role != "user":  # a response may repeat its instructions
        return []
    config = request.get("config")
    found = first(request, *_SYSTEM) or (isinstance(config, Mapping) and first(config, *_SYSTEM))
    return system_messages(found) if found else []


def _message(fields: Mapping[str, Any], default_role: str) -> Message | None:
    inner = fields.get("kwargs") if "lc" in fields else fields.get("data")  # LangChain's two serialized forms
    if isinstance(inner, Mapping) and "content" in inner and "type" in inner:
        fields = inner
    kind = fields.get("type")
    if kind in _RESPONSES_ITEMS:
        return Message("assistant", parts_in(fields))
    has_content = any(key in fields for key in (*_CONTENT, "tool_calls", "function_call"))
    if not has_content:
        return None
    role = role_named(fields.get("role")) or role_named(kind)
    if role is None and not ("parts" in fields and fields.keys() <= {"role", "parts", "finish_reason"}):
        return None
    return message_of(role or default_role, fields)


def role_named(name: object) -> str | None:
    if not isinstance(name, str):
        return None
    return _ROLES.get(name.lower().removeprefix("messagerole."))


def message_of(role: str, fields: Mapping[str, Any]) -> Message:
    content = next(filter(None, map(fields.get, _CONTENT)), None)
    parts = parts_in(content)
    if role == "tool" and not any(part["type"] == "tool_call_response" for part in parts):
        if isinstance(content, Mapping) and content.get("type") == "function":  # Langfuse lists each tool so
            return Message(role, [])
        return Message(role, [tool_response(first(fields, "tool_call_id", "id"), content)])
    parts = [*text_part(fields.get("reasoning_content"), "reasoning"), *parts, *text_part(fields.get("refusal"))]
    if isinstance(fields.get("audio"), Mapping):
        parts += [*parts_in({"audio": fields["audio"]}), *text_part(fields["audio"].get("transcript"))]
    calls = fields.get("tool_calls") or [fields.get("function_call")]
    # LangChain has a call among the content too, where the provider does.
    in_content = [part.get("id") for part in parts if part["type"] == "tool_call"]
    for call in calls if isinstance(calls, list | tuple) else ():
        if isinstance(call, Mapping) and (part := tool_call(call)).get("id") not in in_content:
            parts.append(part)
    return Message(role, parts, fields.get("name"))


def in_one_shape(messages: Iterable[Message]) -> list[PlainMessage]:
    """So that an answer is equal to itself in the next call's history, however a library divides or labels it."""
    tidy: list[Message] = []
    for message in messages:
        for is_result, group in groupby(message.parts, lambda part: part["type"] == "tool_call_response"):
            parts = list(group)
            if is_result:
                tidy += [Message("tool", [part]) for part in parts]
            elif tidy and tidy[-1].role == message.role == "assistant" and _continues(tidy[-1].parts, parts):
                tidy[-1].parts.extend(parts)
            else:
                tidy.append(message._replace(parts=parts))
    shaped: list[PlainMessage] = []
    for role, parts, name in tidy:
        shaped.append({"role": role, "parts": list(parts)})
        if name and isinstance(name, str) and role != "assistant":  # frameworks name an answer after it was given
            shaped[-1]["name"] = plain(name)
    return shaped


def _continues(earlier: list[Part], later: list[Part]) -> bool:
    """OpenAI's Responses API makes an item of an answer's reasoning, of its text and of each of its calls."""
    return earlier[-1]["type"] == "reasoning" or later[0]["type"] == "tool_call"
