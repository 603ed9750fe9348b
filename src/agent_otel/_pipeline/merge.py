"""Makes one account of an operation from what each of its spans says."""

from agent_otel._dialects.base import Reading
from agent_otel._model.operation import Operation
from agent_otel._model.usage import Usage
from agent_otel._pipeline.error_causes import distinct_causes
from agent_otel._pipeline.status import Outcome
from agent_otel._pipeline.tracked import ENDED, STARTED, SpanResult, TrackedOperation
from agent_otel._pipeline.transcripts import merged_details

# When spans of one operation disagree, the first of these wins.
_STATUS_ORDER = ("refused", "cancelled", "interrupted", "error", "ok", "abandoned")
_INPUT_PARTS = (
    "cache_read",
    "cache_write",
    "input_audio",
    "input_image",
    "cached_audio",
    "cached_image",
    "cache_write_1h",
)
_OUTPUT_PARTS = ("reasoning", "output_audio", "output_image", "web_searches")
_SHORTEST_STREAM_MS = 10  # from the first token to the end


def summarize(tracked: TrackedOperation) -> None:
    """Write what the ended spans say onto the operation."""
    if len(tracked.results) == 1:
        (result,) = tracked.results.values()
        take_sole_span(tracked, result.reading, result.outcome, result.end_ns)
    else:
        _take_outcome(tracked, _summarize_several(tracked))


def take_sole_span(tracked: TrackedOperation, reading: Reading, outcome: Outcome, end_ns: int) -> None:
    """The same, for an operation that has one span."""
    tracked.end_ns = end_ns
    if reading.kind == "model" or reading.usage or reading.session_id or reading.conversation_id or reading.cost:
        _take_names(tracked, reading)
        tracked.operation.retries = reading.retries
        if reading.first_token_ms or reading.first_token_ns:
            tracked.operation.first_token_ms = _first_token_ms(reading, tracked.start_ns, end_ns)
    if reading.usage is not None or reading.cost or (reading.cost == 0 and outcome.status == "ok"):
        tracked.operation.usage = reading.usage
        _take_cost(tracked.operation, reading)
    _take_outcome(tracked, outcome)


def _take_outcome(tracked: TrackedOperation, outcome: Outcome) -> None:
    operation = tracked.operation
    if operation.refusal is not None:
        outcome = Outcome("refused")
    operation.end_ns = tracked.end_ns
    operation.status, operation.error_type, operation.error_message, _, operation.error_causes = outcome
    if tracked.attempt is not None and tracked.stage < STARTED:  # a fallback may have gone to another model
        operation.name = operation.model or operation.name


def _summarize_several(tracked: TrackedOperation) -> Outcome:
    everything = list(tracked.results.values())
    # A span around several calls speaks for none of them. The innermost comes first: it saw the call itself.
    own = [result for result in everything if not result.covers_several_calls] or everything
    own = sorted(own, key=lambda result: (result.outcome.status == "abandoned", -result.start_ns))
    ended = [result for result in own if result.outcome.status != "abandoned"] or own
    tracked.end_ns = max(result.end_ns for result in ended)

    readings = [result.reading for result in own]
    for reading in readings:
        _take_names(tracked, reading)
    tracked.operation.retries = max(reading.retries for reading in readings)  # each library tells of the same ones
    first_tokens = (_first_token_ms(result.reading, result.start_ns, result.end_ns) for result in own)
    tracked.operation.first_token_ms = next(filter(None, first_tokens), None)
    if len(own) < len(everything):
        readings += _shared_readings_of(tracked, readings)
    usages = [reading.usage for reading in readings if reading.usage is not None]
    tracked.operation.usage = _richest(usages)
    # A failed call's cost of 0 says nothing. The provider's charge is preferred to an estimate.
    costed = [reading for reading in readings if reading.cost or (usages and reading.cost is not None)]
    tracked.operation.reported_cost = None
    if costed:
        _take_cost(tracked.operation, min(costed, key=lambda reading: reading.cost_is_estimate))
    return _worst([result.outcome for result in own])


def absorb(kept: TrackedOperation, twin: TrackedOperation) -> None:
    """Fold into `kept` what is known of another operation that has turned out to be the same."""
    twin.merged_into = kept
    twin.operation.retries = 0  # it may yet be ended, and these count with `kept`
    twin.operation.first_token_ms = None
    kept.libraries |= twin.libraries
    kept.carriers = twin.carriers | kept.carriers
    kept.start_ns = min(kept.start_ns, twin.start_ns)
    kept.end_ns = max(kept.end_ns, twin.end_ns)
    kept.response_id = kept.response_id or twin.response_id
    operation = kept.operation
    if kept.stage < STARTED:
        operation.name = operation.name or twin.operation.name
    if kept.stage < ENDED:
        operation.details = merged_details(operation.details, twin.operation.details)
        if twin.operation.service.name is not None:  # so an observer joins processes
            operation.span_ids += (twin.operation.id, *twin.operation.span_ids)
        operation.refusal = operation.refusal or twin.operation.refusal
        kept.results = {**kept.results, **twin.results}
        summarize(kept)


def take_late_usage(operation: Operation, result: SpanResult) -> bool:
    """Give an ended operation the usage that it lacked. False if the span adds none."""
    reading = result.reading
    if operation.has_usage or reading.usage is None or result.covers_several_calls:
        return False
    _take_model(operation, reading)
    operation.usage = reading.usage
    _take_cost(operation, reading)
    return True


def take_session(operation: Operation, reading: Reading) -> None:
    """The first session that a span names is its run's. A conversation id that changes within a run is ignored."""
    if operation.session_id is None:
        run = operation.run
        operation.session_id = reading.session_id or run.session_id or reading.conversation_id
        run.session_id = run.session_id or operation.session_id


def _take_names(tracked: TrackedOperation, reading: Reading) -> None:
    if reading.session_id or reading.conversation_id:
        take_session(tracked.operation, reading)
    _take_model(tracked.operation, reading)
    tracked.response_id = tracked.response_id or reading.response_id


def _take_model(operation: Operation, reading: Reading) -> None:
    operation.model = operation.model or reading.model
    operation.response_model = operation.response_model or reading.response_model
    operation.provider = operation.provider or reading.provider
    operation.service_tier = operation.service_tier or reading.service_tier
    operation.server_address = operation.server_address or reading.server_address


def _first_token_ms(reading: Reading, start_ns: int, end_ns: int) -> float | None:
    """As one span tells it. An answer that came all at once is not taken for a stream unless the span says so."""
    if reading.first_token_ms is not None:
        if reading.may_be_unstreamed and (end_ns - start_ns) / 1e6 - reading.first_token_ms < _SHORTEST_STREAM_MS:
            return None
        return reading.first_token_ms
    if reading.first_token_ns is not None and start_ns < reading.first_token_ns <= end_ns:
        return (reading.first_token_ns - start_ns) / 1e6
    return None


def _take_cost(operation: Operation, reading: Reading) -> None:
    operation.reported_cost = reading.cost
    operation.cost_is_estimate = reading.cost_is_estimate


def _shared_readings_of(tracked: TrackedOperation, own: list[Reading]) -> list[Reading]:
    """Those of the spans around several attempts that are about this one. Each has the last usage, or the sum."""
    shared = [result.reading for result in tracked.results.values() if result.covers_several_calls]
    totals = {reading.usage[:2] for reading in own if reading.usage is not None}
    follows_usage = tracked.attempt is not None and tracked.attempt.follows_usage
    if not totals and not follows_usage:
        return [reading for reading in shared if reading.usage is not None]
    return [reading for reading in shared if reading.usage is not None and reading.usage[:2] in totals]


def _worst(outcomes: list[Outcome]) -> Outcome:
    def rank(outcome: Outcome) -> tuple[int, bool]:
        # `RateLimitError` is preferred to a provider's own code for it, such as `rate_limit_error`.
        is_class_name = (outcome.error_type or "")[:1].isupper()
        return _STATUS_ORDER.index(outcome.status), not is_class_name

    worst = min(outcomes, key=rank)
    if worst.status != "error":
        return worst
    causes = (cause for outcome in outcomes for cause in outcome.error_causes)  # not every library records them
    return worst._replace(error_causes=distinct_causes(causes, worst.error_type))


def _richest(usages: list[Usage]) -> Usage | None:
    """For input and for output: the total with the most parts, and the parts of each span that agrees on it."""
    if len(usages) < 2:
        return next(iter(usages), None)
    counts: dict[str, int] = {}
    for total, parts in (("input", _INPUT_PARTS), ("output", _OUTPUT_PARTS)):
        sides = [{field: getattr(usage, field) for field in (total, *parts)} for usage in usages]
        best = max(sides, key=lambda side: sum(map(bool, side.values())))
        merged = {field: max(side[field] for side in sides if side[total] == best[total]) for field in best}
        if min(Usage(**merged).input_text, Usage(**merged).output_text) < 0:  # the spans' parts overlap
            merged = best
        counts |= merged
    return Usage(**counts)
