"""The spans that describe one operation, and the one account that is made of them."""

from dataclasses import dataclass
from typing import NamedTuple

from agent_otel._dialects.base import Reading
from agent_otel._model.model_names import family
from agent_otel._model.operation import Operation
from agent_otel._model.usage import Usage
from agent_otel._pipeline.node import Node
from agent_otel._pipeline.outcome import Outcome

# When spans of one operation disagree, the first of these wins.
_STATUS_ORDER = ("refused", "cancelled", "interrupted", "error", "ok", "abandoned")
_INPUT_PARTS = ("cache_read", "cache_write", "input_audio", "input_image", "cached_audio", "cached_image")
_OUTPUT_PARTS = ("reasoning", "output_audio", "output_image")


class Report(NamedTuple):
    """One ended span."""

    reading: Reading
    outcome: Outcome
    start_ns: int
    end_ns: int
    spans_several_calls: bool = False


@dataclass(slots=True, eq=False)
class Group:
    operation: Operation
    lead: Node | None  # the outermost span, until the group is finished
    sources: frozenset[str]
    start_ns: int
    end_ns: int = 0
    agent_above: "Group | None" = None  # for a workflow or step: the agent around it, with nothing else between
    merged_into: "Group | None" = None
    root: "Group | None" = None  # of the run; None for the root itself
    reports: tuple[Report, ...] = ()
    open_spans: int = 1

    # The spans that joined from beneath the lead. One more from any of these sources is another call.
    inner_sources: frozenset[str] = frozenset()
    inner_end_ns: int = 0
    open_inner_spans: int = 0

    has_shared_spans: bool = False  # a span is around this call and others
    follows_usage: bool = False  # one of those others had usage of its own
    has_streamed: bool = False

    embedding: bool = False
    response_id: str | None = None
    agent_is_ours: bool = False
    tentative: bool = False
    announced: bool = False
    finished: bool = False

    def survivor(self) -> "Group":
        return self if self.merged_into is None else self.merged_into.survivor()

    def families(self) -> set[str]:
        names = (self.operation.name, self.operation.model, self.operation.response_model)
        return {found for found in map(family, names) if found}

    def join(self, node: Node, *, inner: bool) -> None:
        self.open_spans += 1
        self.sources |= {node.source}
        self.operation.details = self.operation.details or node.details
        node.is_inner = inner
        if inner:
            self.inner_sources |= {node.source}
            self.open_inner_spans += 1

    def leave(self, node: Node, end_ns: int) -> None:
        self.open_spans -= 1
        if node.is_inner:
            self.open_inner_spans -= 1
            self.inner_end_ns = max(self.inner_end_ns, end_ns)

    def absorb(self, twin: "Group") -> None:
        twin.merged_into = self
        self.sources |= twin.sources
        self.start_ns, self.end_ns = min(self.start_ns, twin.start_ns), max(self.end_ns, twin.end_ns)
        self.response_id = self.response_id or twin.response_id
        if not self.finished:
            self.operation.details = self.operation.details or twin.operation.details
            self.operation.refusal = self.operation.refusal or twin.operation.refusal
        if not self.announced:
            self.operation.name = self.operation.name or twin.operation.name

    def summarize(self) -> None:
        """Write what the ended spans say onto the operation."""
        if len(self.reports) == 1:
            self._take_from_only(self.reports[0])
        else:
            self._take_from_several()
        operation = self.operation
        if operation.refusal is not None:
            operation.status, operation.error_type, operation.error_message = "refused", None, None
        if self.has_shared_spans and not self.announced:
            operation.name = operation.model or operation.name

    def _take_from_only(self, report: Report) -> None:
        operation, reading = self.operation, report.reading
        operation.end_ns = self.end_ns = report.end_ns
        operation.status, operation.error_type, operation.error_message, _ = report.outcome
        self._take_names(reading)
        operation.usage = reading.usage
        operation.reported_cost = reading.cost if reading.cost or reading.usage is not None else None

    def _take_names(self, reading: Reading) -> None:
        operation = self.operation
        if reading.session_id is not None:
            note_session(operation, reading)
        note_model(operation, reading)
        self.response_id = self.response_id or reading.response_id

    def _take_from_several(self) -> None:
        operation = self.operation
        # A span around several calls speaks for none of them. Innermost first: it saw the call itself.
        reports = [report for report in self.reports if not report.spans_several_calls] or list(self.reports)
        reports.sort(key=lambda report: (report.outcome.status == "abandoned", -report.start_ns))
        ended = [report for report in reports if report.outcome.status != "abandoned"] or reports
        operation.end_ns = self.end_ns = max(report.end_ns for report in ended)
        outcome = _worst([report.outcome for report in reports])
        operation.status, operation.error_type, operation.error_message, _ = outcome
        readings = [report.reading for report in reports]
        for reading in readings:
            self._take_names(reading)
        if len(reports) < len(self.reports):
            readings += self._shared_readings_of_this_call(readings)
        usages = [reading.usage for reading in readings if reading.usage is not None]
        operation.usage = _richest(usages) if len(usages) > 1 else next(iter(usages), None)
        # A failed call's cost of 0 says nothing.
        costs = (reading.cost for reading in readings if reading.cost or (reading.cost == 0 and usages))
        operation.reported_cost = next(costs, None)

    def _shared_readings_of_this_call(self, own: list[Reading]) -> list[Reading]:
        """A span around several attempts has the usage of the last one, or the sum of them all."""
        totals = {reading.usage[:2] for reading in own if reading.usage is not None}
        shared = [report.reading for report in self.reports if report.spans_several_calls]
        return [it for it in shared if it.usage and (it.usage[:2] in totals or not (totals or self.follows_usage))]


def note_model(operation: Operation, reading: Reading) -> None:
    operation.model = operation.model or reading.model
    operation.response_model = operation.response_model or reading.response_model
    operation.provider = operation.provider or reading.provider


def note_session(operation: Operation, reading: Reading) -> None:
    if operation.session_id is None and reading.session_id is not None:
        operation.session_id = reading.session_id
        operation.run.session_id = operation.run.session_id or reading.session_id


def _worst(outcomes: list[Outcome]) -> Outcome:
    # `RateLimitError` is preferred to a provider's own code for it, such as `rate_limit_error`.
    return min(outcomes, key=lambda it: (_STATUS_ORDER.index(it.status), not (it.error_type or "")[:1].isupper()))


def _richest(usages: list[Usage]) -> Usage:
    """For input and for output: the total with the most parts, and the parts of each span that agrees on it."""
    counts: dict[str, int] = {}
    for total, parts in (("input", _INPUT_PARTS), ("output", _OUTPUT_PARTS)):
        sides = [{field: getattr(usage, field) for field in (total, *parts)} for usage in usages]
        best = max(sides, key=lambda side: sum(map(bool, side.values())))
        merged = {field: max(side[field] for side in sides if side[total] == best[total]) for field in best}
        overlaps = min(Usage(**merged).input_text, Usage(**merged).output_text) < 0
        counts |= best if overlaps else merged
    return Usage(**counts)
