"""What sampling needs to know of a single span, read as the pipeline would read it."""

import sys
from collections.abc import Mapping
from typing import Any

from opentelemetry.sdk.trace import ReadableSpan
from opentelemetry.trace import StatusCode

from agent_otel._compat.spans import everything_on
from agent_otel._dialects import registry
from agent_otel._dialects.base import SpanView
from agent_otel._model import keys
from agent_otel._pipeline.node import without_usage
from agent_otel._pipeline.outcome import is_unremarkable, outcome_of, status_code


def entity_name(name: str, scope: str, attributes: Mapping[str, Any]) -> str | None:
    if registry.for_scope(scope) is None and registry.MARKERS.isdisjoint(attributes):
        return None
    reading = registry.read(SpanView(name, scope, without_usage(attributes), under_own_scope=True))
    return None if reading is None else reading.name or reading.response_model


def has_failed(span: ReadableSpan) -> bool:
    """An error or a refusal; not a cancellation, nor a pause."""
    attributes = everything_on(span)
    if is_unremarkable(span, attributes):
        return False
    if status_code(span, attributes) is not StatusCode.ERROR:
        return attributes.get(keys.STATUS) == "refused"
    return outcome_of(span, attributes, sys.exception()).status in ("error", "refused")
