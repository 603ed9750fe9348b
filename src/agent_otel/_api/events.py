"""Records events, decisions, refusals, scores and feedback on the current operation, and as span events."""

from collections.abc import Iterable, Mapping

from agent_otel._api import otel
from agent_otel._model import keys, values
from agent_otel._model.content import without_error_fields
from agent_otel._model.events import AgentEvent, Decision, Event, Feedback, Range, Refusal, Score
from agent_otel._runtime import active, health, log
from agent_otel._runtime.guard import guarded

_MAX_BOUND = 1e15


def _emit(occurred: AgentEvent, event_name: str, attributes: Mapping[str, object]) -> None:
    span = otel.api().trace.get_current_span()
    if span.is_recording():
        span.add_event(event_name, values.attributes(attributes))
        if active.runtime is None and isinstance(occurred, Refusal):
            span.set_attributes({keys.STATUS: "refused", keys.REFUSAL_REASON: occurred.reason})
    if active.runtime is not None:
        active.runtime.note(occurred)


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
def score(scorer: str, value: float, range: tuple[float, float] = (0, 1)) -> None:
    """Record the result of an evaluation. `range` chooses the histogram's buckets."""
    if otel.active_tracer() is None:
        return
    if (amount := values.number(value)) is None:
        skip_value(f"the score {_name(scorer)!r}")
    else:
        occurred = Score(_name(scorer), amount, _range(range) or (0, 1))
        _emit(occurred, keys.SCORE_EVENT, {"scorer": occurred.scorer, "value": amount})


@guarded
def feedback(type: str, value: float | str, source: str = "user", range: tuple[float, float] | None = None) -> None:
    """Record what someone thought of a result. Text is counted; a number is bucketed too, by `range`."""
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
        occurred = Feedback(_name(type), values.optional_text(source), rating, _range(range))
        _emit(occurred, keys.FEEDBACK_EVENT, {"type": occurred.type, "source": occurred.source, "value": rating})
