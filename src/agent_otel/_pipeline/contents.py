"""Content between spans and operations: other libraries' is read off theirs, and ours put on ours if asked."""

from opentelemetry.sdk.trace import Span

from agent_otel._dialects.fields import json_object
from agent_otel._model import content, keys, values
from agent_otel._model.operation import Details, Operation
from agent_otel._model.protocols import Content
from agent_otel._pipeline.node import Node

_MAX_PARSED_LENGTH = 16_384


def copy_content(node: Node, operation: Operation, wanted: Content) -> None:
    attributes = node.attributes.everything()
    for side, names in (("input", content.INPUT_KEYS), ("output", content.OUTPUT_KEYS)):
        if (operation.kind, side) in wanted and getattr(operation.details, side, None) is None:
            value = next((attributes[name] for name in names if name in attributes), None)
            if value is not None:
                is_short = isinstance(value, str) and len(value) <= _MAX_PARSED_LENGTH
                operation.details = operation.details or Details()
                setattr(operation.details, side, values.snapshot((json_object(value) if is_short else None) or value))


def export_content(span: Span, details: Details, exported: Content) -> None:
    kind = (span.attributes or {}).get(keys.KIND)
    for side, key, value in (
        ("input", content.TOOL_ARGUMENTS, details.input),
        ("output", content.TOOL_RESULT, details.output),
    ):
        if (kind, side) in exported and value is not None:
            span.set_attribute(key, values.as_text(value))
