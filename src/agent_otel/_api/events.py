"""Records events, decisions, refusals, scores and feedback on the current operation, and as span events."""

import re
from collections.abc import Iterable, Mapping

from agent_otel._api import otel
from agent_otel._model import keys, values
from agent_otel._model.comments import bounded_comment
from agent_otel._model.content import without_error_fields
from agent_otel._model.events import AgentEvent, Decision, Event, Feedback, Range, Refusal, Score
from agent_otel._runtime import active, health, log
from agent_otel._runtime.guard import guarded

_MAX_BOUND = 1e15
_TRACE_ID = re.compile("[0-9a-fA-F]{32}")


def _emit(occurred: AgentEvent, event_name: str, attributes: Mapping[str, object]) -> None:
    span = otel.api().trace.get_current_span()
    if span.is_recording():
        span.add_event(event_name, values.attributes(attributes))
        if active.runtime is None and isinstance(occurred, Refusal):
            span.set_attributes({keys.STATUS: "refused", keys.REFUSAL_REASON: occurred.reason})
    if active.runtime is not None:
        active.runtime.note(occurred)


def _emit_verdict(verdict: Score | Feedback, event_name: str, attributes: Mapping[str, object], about: object) -> None:
    """One that is about another trace stays off the current span. One with a bad id is filed under no run at all."""
    runtime = active.runtime
    if about is not None:
        if (trace_id := _trace_id(about)) is None:
            return
        if trace_id != otel.api().trace.get_current_span().get_span_context().trace_id:
            if runtime is not None:
                runtime.note_about(trace_id, verdict)
            return
    if runtime is not None and runtime.settings.export_content:
        attributes = {**attributes, keys.EXPLANATION: verdict.comment}
    _emit(verdict, event_name, attributes)


def _trace_id(given: object) -> int | None:
    trace_id = 0
    described = f"of type {type(given).__name__}"  # not the value itself, which may be anything from a request
    if isinstance(given, str):
        described = f"a text of {len(given)} characters"
        if _TRACE_ID.fullmatch(given):
            trace_id = int(given, 16)
    elif isinstance(given, int) and not isinstance(given, bool):
        trace_id = int(given)
    if 0 < trace_id < 2**128:
        return trace_id
    health.dropped("bad_value")
    log.once.warn(
        "trace_id",
        f"trace_id= must be 32 hex digits, not all 0, or the same as an int; the one given is {described}. "
        "Scores and feedback with such an id are skipped and counted",
    )
    return None


def _name(given: object) -> str:
    return values.optional_text(given) or "unnamed"


def _range(given: object) -> Range | None:
    if given is None:
        return None
    bounds = []
    if isinstance(given, tuple | list):
        bounds = [values.number(bound) for bound in given]
    match bounds:
        case [int() | float() as low, int() | float() as high] if -_MAX_BOUND < low < high < _MAX_BOUND:
            return (int(low) if low == int(low) else low, int(high) if high == int(high) else high)
    log.once.warn("range", f"range={values.text(given)[:100]} is ignored: expected (low, high)")
    return None


def skip_value(what: str) -> None:
    health.dropped("bad_value")
    log.once.warn("bad_value", f"{what} was given a value that it cannot take; such values are skipped and counted")


@guarded
def event(name: str, /, **fields: object) -> None:
    """Record that something happened. Events are counted by name, so keep ids in the fields."""
    if otel.active_tracer() is not None:
        if (runtime := active.runtime) is not None and not runtime.settings.error_messages:
            fields = without_error_fields(fields)
        _emit(Event(_name(name), {key: values.snapshot(value) for key, value in fields.items()}), _name(name), fields)


@guarded
def decision(
    description: str, chosen: object = None, alternatives: Iterable[object] | None = None, reasoning: str | None = None
) -> None:
    """Record a choice that the agent made, and why."""
    if otel.active_tracer() is not None:
        occurred = Decision(
            _name(description), values.snapshot(chosen), values.snapshot(alternatives), values.optional_text(reasoning)
        )
        fields = {"chosen": occurred.chosen, "alternatives": occurred.alternatives, "reasoning": occurred.reasoning}
        _emit(occurred, keys.DECISION_EVENT, {"description": occurred.description, **fields})


@guarded
def refuse(reason: str) -> None:
    """End the current operation as `refused`, when it ends. Raises nothing. `reason` is a label: keep it short."""
    if otel.active_tracer() is not None:
        _emit(Refusal(_name(reason)), keys.REFUSAL_EVENT, {"reason": _name(reason)})


@guarded
def score(
    scorer: str,
    value: float,
    range: tuple[float, float] = (0, 1),
    *,
    trace_id: str | int | None = None,
    comment: str | None = None,
) -> None:
    """Record the result of an evaluation. `range` chooses the histogram's buckets.

    It is about the current run or, with `trace_id`, about that one: from any process, and at any time.
    """
    if otel.active_tracer() is None:
        return
    if (amount := values.number(value)) is None:
        skip_value(f"the score {_name(scorer)!r}")
    else:
        occurred = Score(_name(scorer), amount, _range(range) or (0, 1), bounded_comment(comment))
        _emit_verdict(occurred, keys.SCORE_EVENT, {"scorer": occurred.scorer, "value": amount}, trace_id)


@guarded
def feedback(
    type: str,
    value: float | str,
    source: str = "user",
    range: tuple[float, float] | None = None,
    *,
    trace_id: str | int | None = None,
    comment: str | None = None,
) -> None:
    """Record what someone thought of a result. Text is counted; a number is bucketed too, by `range`.

    It is about the current run or, with `trace_id`, about that one: from any process, and at any time.
    """
    if otel.active_tracer() is None:
        return
    rating: str | float | None
    if isinstance(value, str):
        rating = values.text(value)
    else:
        rating = values.number(value)
    if rating is None:
        skip_value(f"the feedback {_name(type)!r}")
    else:
        occurred = Feedback(_name(type), values.optional_text(source), rating, _range(range), bounded_comment(comment))
        fields = {"type": occurred.type, "source": occurred.source, "value": rating}
        _emit_verdict(occurred, keys.FEEDBACK_EVENT, fields, trace_id)
