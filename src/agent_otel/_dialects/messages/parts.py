"""Reads one part of a message, in the form of any provider or framework."""

import json
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from agent_otel._model import values
from agent_otel._model.values import Json
from agent_otel._redaction.media import media_in

Part = dict[str, Json]

_MAX_DEPTH = 40
_TYPES = {
    **dict.fromkeys(("text", "input_text", "output_text", "refusal"), "text"),
    **dict.fromkeys(("reasoning", "thinking", "redacted_thinking", "reasoning_content"), "reasoning"),
    **dict.fromkeys(("tool_call", "tool_use", "server_tool_use", "function_call", "custom_tool_call"), "tool_call"),
    **dict.fromkeys(("tool_call_response", "tool_result"), "tool_call_response"),
    **dict.fromkeys(("function_call_output", "custom_tool_call_output"), "tool_call_response"),
    **dict.fromkeys(("media", "blob", "uri", "binary", "file", "image", "audio", "video", "document"), "media"),
    **dict.fromkeys(("image_url", "input_image", "input_audio", "input_file"), "media"),
    **dict.fromkeys(("image-url", "audio-url", "video-url", "document-url"), "media"),
}
# Gemini, Bedrock and Haystack name a part's type by the key that holds it.
_TYPES_BY_KEY = {
    **dict.fromkeys(("function_call", "functionCall", "toolUse", "tool_call"), "tool_call"),
    **dict.fromkeys(("function_response", "functionResponse", "toolResult", "tool_call_result"), "tool_call_response"),
    **dict.fromkeys(("reasoningContent", "reasoning"), "reasoning"),
    **dict.fromkeys(("inline_data", "inlineData", "file_data", "fileData"), "media"),
    **dict.fromkeys(("image", "audio", "video", "document", "file"), "media"),
    "cachePoint": "marker",  # it moves from call to call, and says nothing
}
_REASONING_TEXT = ("content", "thinking", "text", "reasoning", "summary", "reasoning_text", "reasoningText")
_MEDIA_FIELDS = {"type", "source", "format", "data", "content", "mime_type", "mimeType", "modality", "image_url"}


def parsed(value: object) -> Any:
    """The object or array in a JSON text. Anything else, such as JSON that was cut, stays as it is."""
    if isinstance(value, str) and value.lstrip()[:1] in ("{", "["):
        try:
            return json.loads(value)
        except (ValueError, RecursionError):
            return value
    return value


def first(fields: Mapping[str, Any], *names: str) -> Any:
    return next((fields[name] for name in names if fields.get(name) is not None), None)


def plain(value: object, depth: int = _MAX_DEPTH) -> Json:
    """A copy that any database takes, with a note in place of each run of base64."""
    if isinstance(value, str):
        return _without_media(values.encodable(value))
    if isinstance(value, Mapping | list | tuple) and depth == 0:
        return values.CUT
    if isinstance(value, Mapping):
        return {values.text(key): plain(item, depth - 1) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item, depth - 1) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    return values.snapshot(value)


def _without_media(text: str) -> str:
    pieces = []
    at = 0
    for start, end in media_in(text):
        pieces += [text[at:start], f"<{(end - start) * 3 // 4} bytes>"]
        at = end
    return "".join([*pieces, text[at:]])


def text_part(value: object, kind: str = "text") -> list[Part]:
    """One part with the value's text, or its JSON. None for a value that is empty."""
    if value is None or value == "":
        return []
    return [{"type": kind, "content": values.as_text(plain(value))}]


def parts_in(content: object) -> list[Part]:
    """Of a message's content: a text, a part, or a list of either. One that we do not know is kept as text."""
    return [part for item in _listed(content) for part in _read(item)]


def _listed(content: object) -> Sequence[object]:
    return content if isinstance(content, list | tuple) else [content]


def type_of(item: object) -> str | None:
    """Which of our types a part has. None for what is no part that we know."""
    return _identified(item)[0]


def _identified(item: object) -> tuple[str | None, Mapping[str, Any]]:
    """A part's type and its fields."""
    if not isinstance(item, Mapping):
        return None, {}
    if (named := first(item, "type", "block_type")) is not None:
        return _TYPES.get(str(named)), item
    for key, kind in _TYPES_BY_KEY.items():
        if isinstance(item.get(key), Mapping):
            return kind, {**item[key], "type": key}
    if not isinstance(item.get("text"), str) or "role" in item:
        return None, {}
    if item.get("thought"):
        return "reasoning", item
    return "text", item


def _read(item: object) -> list[Part]:
    kind, fields = _identified(item)
    match kind:
        case "text":
            return text_part(first(fields, "content", "text", "refusal"))
        case "reasoning":
            return _reasoning(fields)
        case "tool_call":
            return [tool_call(fields)]
        case "tool_call_response":
            call = fields["origin"] if isinstance(fields.get("origin"), Mapping) else fields
            call_id = first(call, "call_id", "tool_use_id", "toolUseId", "tool_call_id", "id")
            return [tool_response(call_id, first(fields, "response", "result", "output", "content"))]
        case "media":
            return [_media(fields)]
        case "marker":
            return []
    return text_part(item)


def _reasoning(fields: Mapping[str, Any]) -> list[Part]:
    """Its text alone: a signature or an encrypted copy tells a reader nothing."""
    found = _listed(next(filter(None, map(fields.get, _REASONING_TEXT)), None))
    texts = (item.get("text") if isinstance(item, Mapping) else item for item in found)
    return [part for text in texts for part in text_part(text, "reasoning")]


def tool_call(item: Mapping[str, Any]) -> Part:
    function = item["function"] if isinstance(item.get("function"), Mapping) else item
    call_id = first(item, "call_id", "toolUseId", "tool_call_id", "id")
    arguments = parsed(first(function, "arguments", "args", "input", "tool_kwargs"))
    return _part("tool_call", id=call_id, name=first(function, "name", "tool_name"), arguments=arguments)


def tool_response(call_id: object, response: object) -> Part:
    """A result that is one block of text is that text."""
    if isinstance(response, list | tuple) and response and all(map(_is_text_or_media, response)):
        blocks = parts_in(response)
        response = blocks
        if len(blocks) == 1 and blocks[0]["type"] == "text":
            response = blocks[0]["content"]
    return _part("tool_call_response", id=call_id, response=response)


def _is_text_or_media(item: object) -> bool:
    """A row of a tool's data may have a `text` or a `type` too, but has other fields beside it."""
    kind, fields = _identified(item)
    if kind == "media":
        return fields.keys() <= _MEDIA_FIELDS
    return kind == "text" and fields.keys() <= {"type", "text", "content"}


def _media(item: Mapping[str, Any]) -> Part:
    fields = dict(_flattened(item))
    mime_type = first(fields, "mime_type", "mimeType", "media_type", "image_mimetype")
    if not mime_type and (ending := fields.get("format")):
        family = str(item.get("type")).removeprefix("input_")
        mime_type = f"{family if family in ('image', 'audio', 'video') else 'application'}/{ending}"
    uri = first(fields, "uri", "url", "image_url", "file_uri", "fileUri", "file_url", "file_id")
    data = first(fields, "data", "bytes", "content", "base64", "base64_image", "file_data")
    if isinstance(uri, str) and uri.startswith("data:"):
        data = uri
        uri = None
    if isinstance(data, str) and data.startswith("data:"):
        header, _, data = data.removeprefix("data:").partition(",")
        mime_type = header.partition(";")[0] or mime_type
    return _part("media", mime_type=mime_type, bytes=_size_of(data), uri=uri)


def _flattened(fields: Mapping[str, Any], depth: int = 3) -> Iterator[tuple[str, Any]]:
    """Providers nest a medium's fields under `source`, `image_url` and the like."""
    for key, value in fields.items():
        if not isinstance(value, Mapping):
            yield key, value
        elif depth:
            yield from _flattened(value, depth - 1)


def _size_of(data: object) -> int | None:
    if isinstance(data, bytes):
        return len(data)
    if isinstance(data, int):
        return data
    if not isinstance(data, str):
        return None
    if data.startswith(("<", "_")) and len(data) < 40:  # a note in place of the data, as `values.snapshot` leaves
        count = data.removeprefix("<").removesuffix(" bytes>")
        return int(count) if count.isdecimal() else None
    return (len(data) - data[-2:].count("=")) * 3 // 4


def _part(kind: str, **fields: object) -> Part:
    return {"type": kind, **{key: plain(value) for key, value in fields.items() if value not in (None, "")}}
