"""Probability sampling by the specification's threshold rule, and the weight that follows from it.

A trace is sampled when its 56 bits of randomness reach the threshold, which travels in tracestate as `ot=th:<hex>`.
"""

import functools
import re
from collections.abc import Sequence
from fractions import Fraction

from opentelemetry.context import Context
from opentelemetry.sdk.trace.sampling import Decision, Sampler, SamplingResult
from opentelemetry.trace import Link, SpanKind, TraceState, get_current_span
from opentelemetry.util.types import Attributes

_SCALE = 2**56
_THRESHOLD = re.compile("(?:^|;)th:([0-9a-f]{1,14})(?:;|$)")
_RANDOMNESS = re.compile("(?:^|;)rv:([0-9a-f]{14})(?:;|$)")
EVERY_TRACE = "0"


def threshold_of(state: TraceState | None) -> str | None:
    found = _THRESHOLD.search(state.get("ot", "")) if state else None
    return found[1] if found else None


def consistent_threshold(state: TraceState | None, trace_id: int) -> str | None:
    """The state's threshold, unless the trace does not reach it, and so cannot have been sampled by it."""
    threshold = threshold_of(state)
    if threshold is None or _randomness(state, trace_id) < _value_of(threshold):
        return None
    return threshold


def _randomness(state: TraceState | None, trace_id: int) -> int:
    if state and (given := _RANDOMNESS.search(state.get("ot", ""))):
        return int(given[1], 16)
    return trace_id % _SCALE


def _value_of(threshold: str) -> int:
    return int(threshold.ljust(14, "0"), 16)


def with_threshold(state: TraceState | None, threshold: str | None) -> TraceState | None:
    """The state with that threshold, or with none. Other vendors' entries and the other `ot` fields stay."""
    if not state:
        return _only_threshold(threshold) if threshold else None
    fields = [field for field in state.get("ot", "").split(";") if field and not field.startswith("th:")]
    if threshold:
        fields.insert(0, f"th:{threshold}")
    if fields:
        return state.update("ot", ";".join(fields))
    if "ot" in state:
        return state.delete("ot")
    return state


@functools.lru_cache(maxsize=16)
def _only_threshold(threshold: str) -> TraceState:
    return TraceState([("ot", f"th:{threshold}")])


@functools.lru_cache(maxsize=64)
def sample_rate(threshold: str) -> int | None:
    """The N of 1 in N, where it is whole. Other SDKs round a threshold to four digits or so."""
    value = _value_of(threshold)
    rate = round(_SCALE / (_SCALE - value))
    precision = 16 ** (14 - min(max(len(threshold), 4), 10))
    return rate if abs(_SCALE - _SCALE // rate - value) <= precision else None


class ThresholdSampler(Sampler):
    """Samples a share of traces, and writes its threshold to the trace state."""

    def __init__(self, rate: float) -> None:
        self._rate = rate
        self._value = round((1 - Fraction(str(rate))) * _SCALE)
        self._threshold = f"{self._value:014x}".rstrip("0") or EVERY_TRACE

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
        state = get_current_span(parent_context).get_span_context().trace_state
        if _randomness(state, trace_id) >= self._value:
            return SamplingResult(Decision.RECORD_AND_SAMPLE, attributes, with_threshold(state, self._threshold))
        return SamplingResult(Decision.DROP, None, with_threshold(state, None))

    def get_description(self) -> str:
        return f"TraceIdRatioBased{{{self._rate}}}"
