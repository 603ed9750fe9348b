"""Works out which GenAI attributes a span lacks, so that a backend's agent views understand any library's spans.

In general the work is done as the span is exported. By then its call has a price, and its twins are known. Where
nothing is left to learn it is done at once: queued spans that keep their operations alive burden the garbage collector.

A backend counts calls, and sums usage and cost, over all spans. So each of those three is added to one span of an
operation at most, and to none if another of its spans already has it.
"""

from collections.abc import Callable
from typing import Any

from agent_otel._dialects import quirks
from agent_otel._dialects.base import Attributes, Reading
from agent_otel._model import keys
from agent_otel._model.operation import Operation, Run, session_of
from agent_otel._pipeline.span_record import SpanRecord
from agent_otel._pipeline.tracked import ENDED, TrackedOperation
from agent_otel._runtime import threads
from agent_otel._runtime.lock import run_deferred

_INPUT_TOKENS = keys.USAGE["input"]
_USAGE_KEYS = frozenset((_INPUT_TOKENS, "gen_ai.usage.prompt_tokens", keys.USAGE["output"]))
_OPERATIONS = {
    "workflow": ("invoke_workflow", keys.WORKFLOW_NAME),
    "agent": ("invoke_agent", keys.AGENT_NAME),
    "tool": ("execute_tool", keys.TOOL_NAME),
    "model": ("chat", keys.REQUEST_MODEL),
}


def note_what_it_has(tracked: TrackedOperation, record: SpanRecord, attributes: Attributes) -> None:
    """As a span of the operation ends. Runs under the process lock."""
    carriers = tracked.carriers
    if keys.OPERATION in attributes:
        carriers.setdefault(keys.OPERATION, record.span_id)
    if tracked.operation.kind == "model" or (record.reading is not None and record.reading.usage is not None):
        if not _USAGE_KEYS.isdisjoint(attributes):
            carriers.setdefault(_INPUT_TOKENS, record.span_id)
        if keys.COST in attributes:
            carriers.setdefault(keys.COST, record.span_id)


class MissingAttributes:
    """Goes with an ended span to its exporters, which call it for what to add where the span has no such key."""

    __slots__ = ("_record", "_run", "_settled", "_wait_for_prices")

    _settled: dict[str, Any]  # these two take the record's place in `settle`
    _run: Run | None  # if a later span of it may still name the conversation

    def __init__(self, record: SpanRecord, wait_for_prices: Callable[[], None]) -> None:
        self._record: SpanRecord | None = record
        self._wait_for_prices = wait_for_prices

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()  # a copy of the span goes without

    def __call__(self, attributes: Attributes) -> dict[str, Any]:
        if self._record is not None:
            run_deferred()
        if (record := self._record) is not None:
            return self._work_out(record, attributes)
        if self._run is not None and self._run.session_id:
            return {**self._settled, keys.CONVERSATION_ID: self._run.session_id}
        return self._settled

    def _work_out(self, record: SpanRecord, attributes: Attributes) -> dict[str, Any]:
        around = record
        while around.tracked is None and around.parent is not None:
            around = around.parent
        if around.tracked is None:
            return _caused_by_caller(record)
        tracked = around.tracked.survivor()
        operation = tracked.operation
        added: dict[str, Any] = {keys.CONVERSATION_ID: session_of(around.tracked.operation)}
        if agent := around.tracked.operation.agent:
            added[keys.AGENT_NAME] = agent
        if operation.run.user_id:
            added[keys.USER_ID] = operation.run.user_id
        if around is not record or operation.status == "error":
            _add_error_type(added, record)
        if around is record and record.reading is not None:
            self._add_own(added, tracked, record.span_id, record.reading, attributes)
        return added

    def settle(self) -> None:
        """Let go of the record, if the answer can no longer change. For a span that can have no twin."""
        record = self._record
        if record is None or not record.is_sampled:
            return
        tracked = record.tracked
        if tracked is None or tracked.run_root is None or tracked.stage is not ENDED:
            return
        operation = tracked.operation
        if tracked.carriers.get(keys.OPERATION) != record.span_id:
            return
        is_priced_here = operation.cost is not None and tracked.carriers.get(_INPUT_TOKENS) == record.span_id
        if (operation.kind == "model" or operation.has_usage) and not is_priced_here:
            return
        self._settled = self._work_out(record, record.attributes)
        self._run = None if operation.session_id else operation.run
        self._record = None

    def _add_own(
        self, added: dict[str, Any], tracked: TrackedOperation, span_id: int, reading: Reading, has: Attributes
    ) -> None:
        operation = tracked.operation
        is_complete = tracked.stage is ENDED
        if operation.status == "error" and is_complete:
            added[keys.ERROR_TYPE] = operation.error_type or keys.UNKNOWN_ERROR_TYPE
        if operation.kind in _OPERATIONS and keys.KIND not in has:
            name, name_key = _OPERATIONS[operation.kind]
            if operation.name:
                added[name_key] = operation.name
            if is_complete and tracked.carriers.setdefault(keys.OPERATION, span_id) == span_id:
                added[keys.OPERATION] = "embeddings" if tracked.is_embedding else name
        if operation.kind == "model":
            _add_model(added, operation, reading)
        is_root = operation.id == operation.run.id and operation.kind != "model" and span_id == operation.span_id
        if is_complete and (is_root or (operation.cost is None and operation.has_usage)) and threads.is_ours():
            self._wait_for_prices()
        if is_complete and operation.has_usage:
            _add_usage(added, tracked, span_id, has)
        if is_complete and is_root:
            _add_totals(added, operation.run)


def _caused_by_caller(record: SpanRecord) -> dict[str, Any]:
    """For a span that is in no run of this process, but serves one of another service."""
    context = record.session_context
    if context.accepted is None:
        return {}
    caused = {keys.CONVERSATION_ID: context.session.id, keys.AGENT_NAME: context.accepted.agent}
    _add_error_type(caused, record)
    return {key: value for key, value in caused.items() if value}


def _add_error_type(added: dict[str, Any], record: SpanRecord) -> None:
    if record.failure is not None and not record.failure.is_assumed:
        added[keys.ERROR_TYPE] = record.failure.error_type or keys.UNKNOWN_ERROR_TYPE


def _add_model(added: dict[str, Any], operation: Operation, reading: Reading) -> None:
    if response_model := reading.response_model or operation.response_model:
        added[keys.RESPONSE_MODEL] = response_model
    if provider := reading.provider or operation.provider:
        added[keys.PROVIDER] = quirks.conventional_provider(provider)


def _add_usage(added: dict[str, Any], tracked: TrackedOperation, span_id: int, has: Attributes) -> None:
    usage = tracked.operation.usage
    carriers = tracked.carriers
    root = tracked.run_root
    if _INPUT_TOKENS not in carriers and root is not None and quirks.sums_usage_on_agents(root.libraries):
        return
    # The cost goes with the usage, or a backend that prices usage by itself would add the two.
    if carriers.setdefault(_INPUT_TOKENS, span_id) != span_id:
        return
    if usage is not None and _USAGE_KEYS.isdisjoint(has):
        added.update({key: count for key, count in zip(keys.USAGE.values(), usage, strict=False) if count})
    if tracked.operation.cost is not None and carriers.setdefault(keys.COST, span_id) == span_id:
        added[keys.COST] = float(tracked.operation.cost)


def _add_totals(added: dict[str, Any], run: Run) -> None:
    prefix = keys.RUN_PREFIX
    added[f"{prefix}model_calls"] = run.model_calls
    added[f"{prefix}tool_calls"] = run.tool_calls
    if run.input_tokens or run.output_tokens or not run.unmetered_calls:
        added[f"{prefix}input_tokens"] = run.input_tokens
        added[f"{prefix}output_tokens"] = run.output_tokens
    if run.cost or not (run.unpriced_calls or run.unmetered_calls):
        added[f"{prefix}cost_usd"] = float(run.cost)
    if run.unpriced_calls:
        added[f"{prefix}unpriced_requests"] = run.unpriced_calls
    if run.unmetered_calls:
        added[f"{prefix}unmetered_requests"] = run.unmetered_calls
