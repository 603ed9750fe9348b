"""Reads messages that are written as one attribute for each field, by OpenInference and older instrumentors."""

from typing import Any

from agent_otel._dialects.base import Attributes
from agent_otel._dialects.messages.forms import Message, message_of, role_named

_WRAPPERS = ("message", "message_content", "tool_call")  # OpenInference's, which say nothing
_MAX_DEPTH = 8


def flattened_messages(attributes: Attributes, prefix: str, role: str) -> list[Message]:
    tree: dict[str, Any] = {}
    for key, value in attributes.items():
        if key.startswith(prefix) and key[len(prefix) :][:1].isdecimal():
            *path, last = (name for name in key[len(prefix) :].split(".", _MAX_DEPTH) if name not in _WRAPPERS)
            branch = tree
            for name in path:
                if not isinstance(branch.get(name), dict):
                    branch[name] = {}
                branch = branch[name]
            branch[last] = value
    listed = _with_lists(tree)
    if not isinstance(listed, list):
        return []
    return [_message(fields, role) for fields in listed if isinstance(fields, dict)]


def _with_lists(tree: object) -> Any:
    if not isinstance(tree, dict):
        return tree
    if tree and all(map(str.isdecimal, tree)):
        return [_with_lists(tree[index]) for index in sorted(tree, key=lambda index: (len(index), index))]
    return {key: _with_lists(value) for key, value in tree.items()}


def _message(fields: dict[str, Any], default_role: str) -> Message:
    content = fields.get("contents") or fields.get("content")  # where it has both, the second repeats the first
    call = None
    if "function_call_name" in fields:
        call = {"name": fields["function_call_name"], "arguments": fields.get("function_call_arguments_json")}
    role = role_named(fields.get("role")) or default_role
    return message_of(role, {"function_call": call, **fields, "content": content})
