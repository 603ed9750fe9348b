"""The head decision. A span that is not sampled is still recorded, so that sampling never changes a count."""

from collections.abc import Sequence

from opentelemetry.context import Context
from opentelemetry.sdk.trace.sampling import DEFAULT_ON, Decision, Sampler, SamplingResult
from opentelemetry.trace import INVALID_SPAN_CONTEXT, Link, SpanContext, SpanKind, TraceState, get_current_span
from opentelemetry.util.types import Attributes

from agent_otel._compat.providers import follows_local_parent
from agent_otel._runtime import health, threads
from agent_otel._runtime.guard import guarded, report_bug
from agent_otel._sampling.head import by_threshold, follows_caller, samples_everything
from agent_otel._sampling.rules import KeepRules
from agent_otel._sampling.threshold import EVERY_TRACE, consistent_threshold, threshold_of, with_threshold

_SAMPLE = Decision.RECORD_AND_SAMPLE
_RECORD = Decision.RECORD_ONLY


class RecordingSampler(Sampler):
    """Wraps the head sampler: records what that would drop, and samples what an always-on rule names."""

    def __init__(self, head: Sampler, rules: KeepRules) -> None:
        self._head = by_threshold(head)
        self._rules = rules
        self._follows_local_parent = follows_local_parent(head)
        self._follows_caller = follows_caller(head)
        self._samples_everything = samples_everything(head)

    def should_sample(
        self,
        parent_context: Context | None,
        trace_id: int,
        name: str,
        kind: SpanKind | None = None,
        attributes: Attributes = None,
        links: Sequence[Link] | None = None,
        trace_state: TraceState | None = None,
    ) -> SamplingResult:
        if threads.is_ours():  # our own exports and queries, or a finalizer that the garbage collector runs there
            if guarded(self._rules.is_operation)(name, attributes or {}):
                health.dropped("made_on_our_thread")
            return SamplingResult(Decision.DROP)
        try:
            parent = get_current_span(parent_context).get_span_context() or INVALID_SPAN_CONTEXT
            is_local = parent.is_valid and not parent.is_remote
            if is_local and self._follows_local_parent:
                decision = _SAMPLE if parent.trace_flags.sampled else _RECORD
                return SamplingResult(decision, attributes, parent.trace_state)
            if self._rules.has_globs and self._is_always_on(parent, is_local, name, attributes):
                if is_local:
                    return SamplingResult(_SAMPLE, attributes, parent.trace_state)
                return SamplingResult(_SAMPLE, attributes, with_threshold(parent.trace_state, EVERY_TRACE))
            result = self._head.should_sample(parent_context, trace_id, name, kind, attributes, links)
            if parent.is_remote and result.trace_state is parent.trace_state:
                result = self._with_true_threshold(result, trace_id)
        except Exception as error:
            report_bug(self._head.should_sample, error)
            result = DEFAULT_ON.should_sample(parent_context, trace_id, name, kind, attributes, links)
        if result.decision is _SAMPLE and result.attributes == attributes:
            return result
        if result.attributes and result.attributes != attributes:
            attributes = {**(attributes or {}), **result.attributes}
        if result.decision is Decision.DROP:
            return SamplingResult(_RECORD, attributes, result.trace_state)
        return SamplingResult(result.decision, attributes, result.trace_state)

    def _with_true_threshold(self, result: SamplingResult, trace_id: int) -> SamplingResult:
        """For a result that passes the caller's state on. Its threshold holds only if the caller's decision did."""
        state = result.trace_state
        if not state or "th:" not in state.get("ot", ""):
            return result
        threshold = None
        if self._samples_everything:
            threshold = EVERY_TRACE
        elif self._follows_caller and result.decision is _SAMPLE:
            threshold = consistent_threshold(state, trace_id)
        if threshold is not None and threshold == threshold_of(state):
            return result
        return SamplingResult(result.decision, result.attributes, with_threshold(state, threshold))

    def _is_always_on(self, parent: SpanContext, is_local: bool, name: str, attributes: Attributes) -> bool:
        if is_local:  # a sampler that is not parent-based would otherwise decide again beneath an always-on root
            return parent.trace_flags.sampled and threshold_of(parent.trace_state) == EVERY_TRACE
        return self._rules.matches(name, "", attributes or {})

    def get_description(self) -> str:
        return f"AgentSampler{{{self._head.get_description()}}}"
