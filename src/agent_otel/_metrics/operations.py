"""Counts, durations, tokens and cost of operations.

A signal handler's exception can interrupt the counting at any call, and that step is then taken again. So each step
first finds its series, and then changes them in a last few lines that cannot be interrupted.
"""

from collections import deque
from collections.abc import Callable
from itertools import chain
from operator import add

from agent_otel._metrics import catalog
from agent_otel._metrics.instruments import Instruments
from agent_otel._metrics.runs import RunMetrics, RunSeries, is_run
from agent_otel._metrics.samples import HistogramSeries
from agent_otel._metrics.series import Count, folded
from agent_otel._model.operation import Kind, Operation, Run, duration_ms
from agent_otel._model.usage import Usage
from agent_otel._runtime.guard import report_bug
from agent_otel._runtime.health import Labels

# An operation must end under the labels that it started with, so room is kept for statuses that have yet to occur.
_SERIES_OPEN_TO_NEW_NAMES = 1500
_SERIES_OPEN_TO_NEW_STATUSES = 1800
_MAX_UNPROVEN = 400  # sets of labels that have never succeeded
_MAX_CACHED = 20_000
_MAX_BACKLOG = 128
_MAX_UNMETERED = 1024
_NO_TOKENS = tuple(Usage())

_Names = tuple[str | None, ...]  # its own, its ancestor's, the env, the tenant, and the session's labels


class _Family:
    """The instruments of one kind of operation, and the choice of its labels."""

    def __init__(self, instruments: Instruments, metrics: catalog.Family) -> None:
        self.instruments = instruments
        self.keys = metrics.labels
        self.ancestor_key = metrics.labels[1] if len(metrics.labels) > 1 else None
        self.duration_has_status = "status" in metrics.duration.labels
        self.started = instruments.counters[metrics.started]
        self.ended = instruments.counters[metrics.ended]
        self.errors = instruments.counters[metrics.errors]
        self.durations = instruments.histograms[metrics.duration]
        self._session_labels = instruments.session_labels
        self._unproven: set[Labels] = set()
        self._by_names: dict[_Names, _BoundSeries] = {}

    def series_of(self, operation: Operation, name: str | None, has_succeeded: bool) -> "_BoundSeries":
        ancestor = getattr(operation, self.ancestor_key) if self.ancestor_key else None
        names: _Names = (name, ancestor, operation.env, operation.tenant)
        if self._session_labels.keys:
            names += self._session_labels.values_in(operation.session_context)
        series = self._by_names.get(names)
        if series is None or (has_succeeded and not series.has_succeeded):
            series = self._admit(names, has_succeeded)
        return series

    def awaits_success(self, operation: Operation) -> bool:
        """Whether a running operation's labels depend on how it ends. A model can invent tools without end."""
        ancestor = getattr(operation, self.ancestor_key) if self.ancestor_key else None
        names = (operation.name, ancestor, operation.env, operation.tenant)
        if names + self._session_labels.values_in(operation.session_context) in self._by_names:
            return False
        guard = self.instruments.guard
        if any(guard.awaits_proof(key, name) for key, name in zip(self.keys, names, strict=False) if name):
            return True
        has_room = len(self.ended.series) < _SERIES_OPEN_TO_NEW_NAMES
        return has_room and len(self._unproven) >= _MAX_UNPROVEN

    def folded(self, labels: Labels) -> Labels:
        """Without the session's labels, each of which would double the folded series by being there or not."""
        return folded(tuple(label for label in labels if label[0] not in self._session_labels.keys))

    def _admit(self, names: _Names, has_succeeded: bool) -> "_BoundSeries":
        given = (*zip(self.keys, names, strict=False), ("env", names[2]), ("tenant", names[3]))
        labels = self.instruments.guard.labels(given, proven=has_succeeded)
        if self._session_labels.keys:
            given += tuple(zip(self._session_labels.keys, names[4:], strict=True))
            labels += self._session_labels.guarded(names[4:])
        if labels not in self.started.series:
            is_junk = not has_succeeded and len(self._unproven) >= _MAX_UNPROVEN
            if is_junk or len(self.ended.series) >= _SERIES_OPEN_TO_NEW_NAMES:
                self.ended.report_full()
                return _BoundSeries(self, self.folded(labels), has_succeeded)
            self._unproven.add(labels)
        if has_succeeded:
            self._unproven.discard(labels)
        series = _BoundSeries(self, labels, has_succeeded)
        # Labels that a guardrail changed are not cached, so that each rejection is counted.
        is_unchanged = labels == tuple(label for label in given if label[1])
        if is_unchanged and len(self._by_names) < _MAX_CACHED:
            self._by_names[names] = series
        return series


class _BoundSeries:
    """The series of one set of labels. Each is looked up once, when it first has something to count."""

    def __init__(self, family: _Family, labels: Labels, has_succeeded: bool) -> None:
        self._family = family
        self.labels = labels
        self.has_succeeded = has_succeeded
        self.started: Count | None = None
        self.ended: dict[str, tuple[Count, HistogramSeries]] = {}  # by status, with the duration's
        self.token_histograms: tuple[HistogramSeries, HistogramSeries] | None = None
        self.cost: Count | None = None
        self.first_token: HistogramSeries | None = None
        self.runs: RunSeries | None = None

    def bind_started(self) -> Count:
        self._family.ended.labelled((*self.labels, ("status", "error")))  # at 0, or rate() would miss the first failure
        self.started = self._family.started.labelled(self.labels)
        return self.started

    def bind_ended(self, status: str) -> tuple[Count, HistogramSeries]:
        family = self._family
        with_status = (*self.labels, ("status", status))
        durations = family.durations.labelled(with_status if family.duration_has_status else self.labels)
        self.ended[status] = (family.ended.labelled(with_status), durations)
        return self.ended[status]

    def bind_token_histograms(self) -> tuple[HistogramSeries, HistogramSeries]:
        self.token_histograms = (self._by_model(catalog.TOKENS_IN), self._by_model(catalog.TOKENS_OUT))
        return self.token_histograms

    def bind_first_token(self) -> HistogramSeries:
        self.first_token = self._by_model(catalog.FIRST_TOKEN)
        return self.first_token

    def bind_runs(self) -> RunSeries:
        instruments = self._family.instruments
        kind = self._family.keys[0]
        given = (("kind", kind), ("name", dict(self.labels).get(kind)))
        labels = instruments.guard.labels(given, proven=self.has_succeeded)
        labels += tuple(label for label in self.labels if label[0] not in self._family.keys)
        metrics = (catalog.RUN_MODEL_CALLS, catalog.RUN_TOOL_CALLS, catalog.RUN_COST)
        self.runs = RunSeries(*(instruments.histograms[metric].labelled(labels) for metric in metrics))
        return self.runs

    def _by_model(self, metric: catalog.Metric) -> HistogramSeries:
        labels = tuple(label for label in self.labels if label[0] != "agent")
        return self._family.instruments.histograms[metric].labelled(labels)

    def with_room_for(self, status: str) -> "_BoundSeries":
        """Itself, unless the metric has no room for one more series."""
        ended = self._family.ended
        if len(ended.series) < _SERIES_OPEN_TO_NEW_STATUSES or (*self.labels, ("status", status)) in ended.series:
            return self
        ended.report_full()
        return _BoundSeries(self._family, self._family.folded(self.labels), self.has_succeeded)


class OperationMetrics:
    """The hooks that count operations.

    A start is counted at the next collection, or at the end: by then we know whether a new name deserves a series.
    The rest waits in a short backlog, since counting a hundred operations together takes half the CPU.
    """

    def __init__(self, instruments: Instruments) -> None:
        self._instruments = instruments
        self._samples = instruments.samples
        self.clear()

    def clear(self) -> None:
        self._families: dict[Kind, _Family] = {
            kind: _Family(self._instruments, metrics) for kind, metrics in catalog.FAMILIES.items()
        }
        self._backlog: deque[tuple[Callable[[OperationMetrics, Operation], None], Operation]] = deque()
        self._uncounted: dict[Operation, None] = {}
        self._running: dict[Operation, _BoundSeries] = {}
        self._unpublished_tokens: dict[_BoundSeries, tuple[int, ...]] = {}  # the sums of each field of `Usage`
        self._unmetered: deque[tuple[Operation, Count]] = deque()  # counted as late as can be: usage may yet come
        self._input_sampled: Operation | None = None  # so that a repeated hook does not add it again
        self._first_token_sampled: Operation | None = None
        self._runs = RunMetrics(self._samples, self._busy_runs)

    @property
    def has_operations(self) -> bool:
        """Whether any has started in this process."""
        return bool(self._uncounted) or any(family.started.series for family in self._families.values())

    def started(self, operation: Operation) -> None:
        self._uncounted[operation] = None

    def ended(self, operation: Operation) -> None:
        if len(self._backlog) >= _MAX_BACKLOG:
            self._work_off_backlog()
        self._backlog += ((OperationMetrics._count_end, operation),)

    def usage_known(self, operation: Operation) -> None:
        self._backlog += ((OperationMetrics._count_usage, operation),)

    def cost_known(self, operation: Operation) -> None:
        self._backlog += ((OperationMetrics._count_cost, operation),)

    def prepare_collection(self) -> None:
        self._work_off_backlog()
        self._count_starts()
        self._count_tokens()
        self._count_unmetered(all_but=0)
        self._runs.prepare_collection()

    def _busy_runs(self) -> set[Run]:
        return {operation.run for operation in chain(self._uncounted, self._running)}

    def _work_off_backlog(self) -> None:
        backlog = self._backlog
        while backlog:
            count, operation = backlog[0]
            try:
                count(self, operation)
            except Exception as error:
                report_bug(count, error)
            del backlog[0]

    def _count_end(self, operation: Operation) -> None:
        status = operation.status or "ok"
        family = self._families[operation.kind]
        series = family.series_of(operation, operation.name, status == "ok")
        is_uncounted = operation in self._uncounted
        if not is_uncounted:
            if operation not in self._running:
                return  # it started in the parent of this forked process
            series = self._running[operation]
        elif status not in series.ended:
            series = series.with_room_for(status)
        started = series.started or series.bind_started()
        ended, durations = series.ended.get(status) or series.bind_ended(status)
        errors = None
        if status == "error":
            error_type = self._instruments.guard.labels([("error_type", operation.error_type)])
            errors = family.errors.labelled(series.labels + error_type)
        unmetered = None
        if operation.is_unmetered:
            self._count_unmetered(all_but=_MAX_UNMETERED)
            unmetered = self._instruments.counters[catalog.UNMETERED].labelled(series.labels)
        retries = None
        if operation.retries:
            retries = self._instruments.counters[catalog.RETRIES].labelled(series.labels)
        duration = duration_ms(operation.start_ns, operation.end_ns, status)

        if operation.parent_id is None and is_run(operation):
            self._runs.add(operation, series.runs or series.bind_runs())
        if operation.first_token_ms is not None and self._first_token_sampled is not operation:
            self._samples.add(series.first_token or series.bind_first_token(), operation.first_token_ms, operation)
            self._first_token_sampled = operation
        if duration is not None:
            self._samples.add(durations, duration, operation)
        if is_uncounted:
            del self._uncounted[operation]
            started.value += 1
        else:
            del self._running[operation]
        ended.value += 1
        if errors is not None:
            errors.value += 1
        if unmetered is not None:
            self._unmetered += ((operation, unmetered),)
        if retries is not None:
            retries.value += operation.retries

    def _count_unmetered(self, all_but: int) -> None:
        while len(self._unmetered) > all_but:
            operation, unmetered = self._unmetered[0]
            unmetered.value += operation.is_unmetered
            del self._unmetered[0]

    def _count_usage(self, operation: Operation) -> None:
        if (usage := operation.usage) is None:
            return
        series = self._model_series(operation)
        if len(self._unpublished_tokens) >= _MAX_CACHED:
            self._count_tokens()
        tokens = tuple(map(add, self._unpublished_tokens.get(series, _NO_TOKENS), usage))
        if operation.kind == "model":  # another kind's usage may be that of many requests
            tokens_in, tokens_out = series.token_histograms or series.bind_token_histograms()
            if usage.input and self._input_sampled is not operation:
                self._samples.add(tokens_in, usage.input, operation)
                self._input_sampled = operation
            if usage.output:
                self._samples.add(tokens_out, usage.output, operation)
        self._unpublished_tokens[series] = tokens

    def _count_cost(self, operation: Operation) -> None:
        series = self._model_series(operation)
        counters = self._instruments.counters
        if operation.cost is None:
            counters[catalog.UNPRICED].labelled(series.labels).value += 1
            return
        if series.cost is None:
            series.cost = counters[catalog.COST].labelled(series.labels)
        series.cost.value += float(operation.cost)

    def _count_starts(self) -> None:
        for operation in list(self._uncounted):
            family = self._families[operation.kind]
            if not family.awaits_success(operation):
                series = family.series_of(operation, operation.name, has_succeeded=False)
                started = series.started or series.bind_started()
                del self._uncounted[operation]
                self._running[operation] = series
                started.value += 1

    def _count_tokens(self) -> None:
        counters = self._instruments.counters
        for series in list(self._unpublished_tokens):
            usage = Usage(*self._unpublished_tokens.pop(series))
            for metric, by_type in (
                (catalog.INPUT_TOKENS, usage.input_by_type()),
                (catalog.OUTPUT_TOKENS, usage.output_by_type()),
            ):
                for token_type, count in by_type:
                    if count:
                        counters[metric].labelled((*series.labels, ("type", token_type))).value += count

    def _model_series(self, operation: Operation) -> _BoundSeries:
        """Also for another kind of operation that has usage of its own."""
        name = operation.name
        if operation.kind != "model":
            name = operation.model or operation.response_model
        elif operation in self._running:
            return self._running[operation]
        return self._families["model"].series_of(operation, name, True)
