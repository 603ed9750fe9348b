"""Reads other libraries' `gen_ai.evaluation.result` events, which come as span events, as log records, or as both."""

from collections import OrderedDict
from collections.abc import Callable
from typing import Any, Literal

from opentelemetry.sdk.trace import ReadableSpan
from opentelemetry.trace import SpanContext

from agent_otel._dialects.base import Attributes
from agent_otel._dialects.fields import first_text
from agent_otel._model import keys
from agent_otel._model.comments import bounded_comment
from agent_otel._model.events import Score
from agent_otel._model.values import number
from agent_otel._runtime.guard import guarded

Form = Literal["span_event", "log_record"]

_MAX_UNPAIRED = 10_000


def scores_on(span: ReadableSpan) -> list[Score]:
    results = (event.attributes or {} for event in span.events if event.name == keys.EVALUATION_EVENT)
    return [score for result in results if (score := _score_in(result)) is not None]


def _score_in(result: Attributes) -> Score | None:
    """None for an evaluator that failed, and so gave no verdict. The conventions have no range, so it is (0, 1)."""
    scorer = first_text(result, "gen_ai.evaluation.name")
    value = number(result.get("gen_ai.evaluation.score.value"))
    label = first_text(result, "gen_ai.evaluation.score.label")
    if scorer is None or (value is None and label is None):
        return None
    return Score(scorer, value, (0, 1), bounded_comment(result.get(keys.EXPLANATION)), bounded_comment(label))


class EvaluationLogs:
    """A log record processor that passes on each evaluation, with the ids of the span that it is about."""

    def __init__(self, note: Callable[[Score, SpanContext], None]) -> None:
        self._note = note

    @guarded
    def on_emit(self, log_record: Any) -> None:
        record = log_record.log_record
        attributes = record.attributes or {}
        if (record.event_name or attributes.get("event.name")) != keys.EVALUATION_EVENT:
            return
        if (score := _score_in(attributes)) is not None:
            self._note(score, SpanContext(record.trace_id or 0, record.span_id or 0, is_remote=False))

    def enabled(self, *, event_name: str | None = None, **_kwargs: object) -> bool:
        return event_name == keys.EVALUATION_EVENT

    def force_flush(self, timeout_millis: int = 30_000) -> bool:
        return True

    def shutdown(self) -> None:
        pass


class EvaluationPairs:
    """Pairs a span event with the log record that repeats it, in either order. Two in the same form are two results."""

    def __init__(self) -> None:
        self._unpaired: OrderedDict[int, tuple[Form, int]] = OrderedDict()  # by a hash of the result: how many

    def is_repeat(self, score: Score, about: SpanContext, form: Form) -> bool:
        key = hash((about.trace_id, about.span_id, score.scorer, score.value, score.label))
        first_form, count = self._unpaired.pop(key, (form, 0))
        if first_form == form:
            count += 1
        else:
            count -= 1
        if count:
            self._unpaired[key] = (first_form, count)
        if len(self._unpaired) > _MAX_UNPAIRED:
            self._unpaired.popitem(last=False)
        return first_form != form
