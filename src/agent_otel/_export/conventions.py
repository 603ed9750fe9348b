"""Adds to a span what the GenAI conventions ask for and it lacks. Nothing that it has is overwritten."""

from collections.abc import Callable, Mapping
from typing import Any

from opentelemetry.sdk.trace import Event, ReadableSpan

from agent_otel._compat.edited_span import EditedSpan
from agent_otel._compat.spans import attributes_of, has_events
from agent_otel._model import keys
from agent_otel._runtime.guard import report_bug

Missing = Callable[[Mapping[str, Any]], Mapping[str, Any]]  # from the pipeline, which knows the span's operation


def completed(attributes: Mapping[str, Any], missing: Missing | None) -> Mapping[str, Any]:
    if missing is None:
        return attributes
    try:
        return {**attributes, **missing(attributes), **attributes}  # its own come first, and win
    except Exception as error:
        report_bug(completed, error)
        return attributes


def with_conventions(span: ReadableSpan) -> ReadableSpan:
    replaced: dict[str, Any] = {}
    if (missing := getattr(span, keys.MISSING_ATTRIBUTES, None)) is not None:
        replaced["attributes"] = completed(attributes_of(span), missing)
    if has_events(span) and (scores := [event for event in span.events if event.name == keys.SCORE_EVENT]):
        replaced["events"] = [*span.events, *map(_as_evaluation, scores)]
    if not replaced:
        return span
    return EditedSpan(span, missing=None, **replaced)


def _as_evaluation(score: Event) -> Event:
    given = score.attributes or {}
    names = {"scorer": "gen_ai.evaluation.name", "value": "gen_ai.evaluation.score.value"}
    names[keys.EXPLANATION] = keys.EXPLANATION
    return Event(keys.EVALUATION_EVENT, {names[key]: given[key] for key in names if key in given}, score.timestamp)
