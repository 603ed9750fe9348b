"""Content between spans and operations: other libraries' is read off theirs, and ours is put on ours if asked."""

from opentelemetry.sdk.trace import Span

from agent_otel._dialects.base import Attributes
from agent_otel._dialects.fields import json_object
from agent_otel._model import content, keys, values
from agent_otel._model.operation import Details, Operation
from agent_otel._model.protocols import Content
from agent_otel._pipeline.transcripts import redact_keys

_MAX_PARSED_LENGTH = 16_384


def copy_content(attributes: Attributes, operation: Operation, wanted: Content) -> None:
    """Give the operation the input and the output that another library wrote on its span."""
    for side, names in (("input", content.INPUT_KEYS), ("output", content.OUTPUT_KEYS)):
        if (operation.kind, side) not in wanted or getattr(operation.details, side, None) is not None:
            continue
        if (value := content_on(attributes, names)) is not None:
            operation.details = operation.details or Details()
            setattr(operation.details, side, value)


def content_on(attributes: Attributes, names: tuple[str, ...]) -> values.Json:
    """The value of the first of these that the span has, parsed if it is a short JSON object."""
    value = next((attributes[name] for name in names if name in attributes), None)
    if isinstance(value, str) and len(value) <= _MAX_PARSED_LENGTH:
        value = json_object(value) or value
    return values.snapshot(value)


def export_content(span: Span, details: Details, exported: Content) -> None:
    """Write the input and the output of one of our own operations on its span."""
    kind = (span.attributes or {}).get(keys.KIND)
    for side, key, value in (
        ("input", content.TOOL_ARGUMENTS, details.input),
        ("output", content.TOOL_RESULT, details.output),
    ):
        if (kind, side) in exported and value is not None:
            span.set_attribute(key, values.as_text(value))
    if (kind, "messages") in exported:
        from agent_otel._dialects.messages.spans import read_values

        transcript = read_values(kind == "model", details.input, details.output, redact_keys())
        for key, messages in zip(("gen_ai.input.messages", "gen_ai.output.messages"), transcript, strict=True):
            if messages:
                span.set_attribute(key, values.to_json(list(messages)))
