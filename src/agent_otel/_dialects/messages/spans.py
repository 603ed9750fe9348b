"""Finds an operation's messages among its span's attributes and events, or in what our own API was given."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from agent_otel._dialects.base import Attributes
from agent_otel._dialects.messages.flattened import flattened_messages
from agent_otel._dialects.messages.forms import Message, in_one_shape, message_of, messages_in, system_messages
from agent_otel._dialects.messages.parts import first, parsed, text_part, type_of
from agent_otel._model.messages import PlainMessage, PlainTranscript
from agent_otel._model.values import Json
from agent_otel._redaction.keys import SecretKeys

Event = tuple[str, Attributes | None, object]  # a span's event or a log record: its name, attributes and body

# For each side, the first of these that gives a message is taken. One that ends with a dot begins flattened keys.
_INPUT = (
    *("gen_ai.input.messages", "llm.input_messages.", "gen_ai.prompt.", "gcp.vertex.agent.llm_request"),
    *("haystack.agent.step.llm.input", "haystack.agent.input", "haystack.component.input"),
    *("haystack.pipeline.input_data", "langfuse.observation.input", "mlflow.spanInputs", "traceloop.entity.input"),
    *("gen_ai.workflow.input", "input.value", "raw_input", "input", "gen_ai.prompt"),
    "crewai.crew.inputs",
)
_OUTPUT = (
    *("gen_ai.output.messages", "llm.output_messages.", "gen_ai.completion.", "gcp.vertex.agent.llm_response"),
    *("haystack.agent.step.llm.output", "haystack.agent.output", "haystack.component.output"),
    *("haystack.pipeline.output_data", "langfuse.observation.output", "mlflow.spanOutputs", "traceloop.entity.output"),
    *("gen_ai.workflow.output", "output.value", "response", "output"),
    *("gen_ai.completion", "response_data", "final_result", "crewai.crew.output", "crewai.crew.result"),
)
_SYSTEM = ("gen_ai.system_instructions", "system_prompt")
_WHOLE_RUN = "pydantic_ai.all_messages"
_LOGFIRE_REQUEST = "request_data"
_FIRST_FLATTENED = ("0.message.role", "0.message.content", "0.role", "0.content")
_secret_keys = functools.lru_cache(maxsize=4)(SecretKeys)

# A span with none of these has no messages among its attributes.
KEYS = frozenset((*_INPUT, *_OUTPUT, _WHOLE_RUN, _LOGFIRE_REQUEST)) | {
    prefix + field for prefix in (*_INPUT, *_OUTPUT) if prefix.endswith(".") for field in _FIRST_FLATTENED
}


def read_values(is_model: bool, given: Json, returned: Json, redact_keys: tuple[str, ...] | None) -> PlainTranscript:
    """For our own API. A decorated function's sole argument is its input.

    One with a secret name keeps that, for the redactor to mask it by. So does any, where `redact_keys` are unknown.
    """
    if isinstance(given, dict) and len(given) <= 1 and "messages" not in given and redact_keys is not None:
        secret_keys = _secret_keys(redact_keys)
        if not any(name in secret_keys for name in given):
            given = next(iter(given.values()), None)
    return _transcript(_in_value(given, "user", is_model), _in_value(returned, "assistant", is_model), is_model)


def _in_value(value: Json, role: str, is_model: bool) -> list[PlainMessage]:
    if isinstance(value, str):  # text stays text, even where it is JSON
        return in_one_shape([Message(role, text_part(value))])
    return in_one_shape(messages_in(value, role, is_model))


def read_span(is_model: bool, attributes: Attributes, events: Sequence[Event]) -> PlainTranscript:
    in_events: dict[str, Any] = {}
    for _, fields, _ in events:  # the newer events have the keys of a span
        in_events |= {key: value for key, value in (fields or {}).items() if key.startswith("gen_ai.")}
    attributes = {**in_events, **attributes}
    asked = _first_of(attributes, _INPUT, "user", is_model) or in_one_shape(_asked_in(events))
    answered = _first_of(attributes, _OUTPUT, "assistant", is_model) or in_one_shape(_answered_in(events))
    if not asked and _WHOLE_RUN in attributes:
        asked = _until_last_question(_first_of(attributes, (_WHOLE_RUN,), "user", is_model))
    if not asked and isinstance(request := parsed(attributes.get(_LOGFIRE_REQUEST)), dict) and "messages" in request:
        asked = in_one_shape(messages_in(request, "user", is_model))
    if is_model and not any(message["role"] == "system" for message in asked):
        asked = in_one_shape(system_messages(_system_prompt(attributes))) + asked
    return _transcript(asked, answered, is_model)


def _transcript(asked: list[PlainMessage], answered: list[PlainMessage], is_model: bool) -> PlainTranscript:
    """A graph's last state begins with its first, which is left out of the output."""
    if not is_model and asked and asked[-1] in answered[:-1]:
        answered = answered[len(answered) - answered[::-1].index(asked[-1]) :]
    return PlainTranscript(asked, answered)


def _first_of(attributes: Attributes, keys: Sequence[str], role: str, is_model: bool) -> list[PlainMessage]:
    for key in keys:
        found: list[Message] = []
        if key.endswith("."):
            found = flattened_messages(attributes, key, role)
        elif key in attributes:
            found = messages_in(_unwrapped(key, attributes[key]), role, is_model)
        if shaped := in_one_shape(found):
            return shaped
    return []


def _unwrapped(key: str, value: object) -> object:
    """MLflow and Traceloop write a text as JSON too, and Traceloop puts a chain's values beside its options."""
    if value in ("{}", "null"):  # for no content
        return None
    if not isinstance(value, str) or not key.startswith(("mlflow.", "traceloop.")):
        return value
    if value.startswith('"') and isinstance(listed := parsed(f"[{value}]"), list):
        return listed[0]
    call = parsed(value)
    if key.startswith("traceloop.") and isinstance(call, dict):
        return first(call, "inputs", "outputs") or value
    return value


def _system_prompt(attributes: Attributes) -> object:
    response = parsed(attributes.get("response"))  # Logfire's, of OpenAI Agents
    if isinstance(response, dict) and response.get("instructions"):
        return response["instructions"]
    return first(attributes, *_SYSTEM)


def _until_last_question(messages: list[PlainMessage]) -> list[PlainMessage]:
    questions = [index for index, message in enumerate(messages) if message["role"] == "user"]
    return messages[: max(questions, default=-1) + 1]


def _asked_in(events: Sequence[Event]) -> Iterator[Message]:
    """The older conventions have an event for each message, such as `gen_ai.user.message`."""
    for name, attributes, body in events:
        role = name.removeprefix("gen_ai.").removesuffix(".message")
        if role in ("system", "user", "assistant", "tool"):
            yield _in_event(role, _fields_of(attributes, body))
        elif name == "LLMChatStartEvent" and attributes:  # LlamaIndex's
            yield from messages_in(attributes.get("messages"), "user", is_model=True)


def _answered_in(events: Sequence[Event]) -> Iterator[Message]:
    for name, attributes, body in events:
        if name == "gen_ai.choice":
            message = _fields_of(attributes, body).get("message")
            yield _in_event("assistant", message if isinstance(message, Mapping) else {"content": message})
        elif name == "LLMChatEndEvent" and attributes:
            yield _in_event("assistant", {"content": attributes.get("response.message.blocks")})


def _fields_of(attributes: Attributes | None, body: object) -> Mapping[str, Any]:
    attributes = attributes or {}
    fields = parsed(body or attributes.get("gen_ai.event.content"))
    if isinstance(fields, Mapping):
        return fields
    if fields:
        return {"content": fields, "message": fields}
    return attributes


def _in_event(role: str, fields: Mapping[str, Any]) -> Message:
    """An attribute holds a list of parts as JSON."""
    content = parsed(fields.get("content"))
    if isinstance(content, list) and any(map(type_of, content)):
        fields = {**fields, "content": content}
    return message_of(role, fields)
