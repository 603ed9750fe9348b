"""The enclosing run, as the application sees it."""

import time
from dataclasses import dataclass
from datetime import datetime

from agent_otel._model.operation import Run, duration_ms
from agent_otel._model.protocols import Runtime
from agent_otel._model.times import from_micros
from agent_otel._runtime import active
from agent_otel._runtime.guard import guarded
from agent_otel._runtime.lock import run_deferred


@dataclass(frozen=True, slots=True)
class RunStep:
    """A finished operation of any kind."""

    id: str
    name: str | None
    kind: str
    status: str
    started_at: datetime
    ended_at: datetime
    latency_ms: float | None
    reads: tuple[str, ...]
    writes: tuple[str, ...]


class RunTrace:
    """A run's totals. Each property gives the figure of the moment, also after the run has ended."""

    __slots__ = ("_live_run", "_runtime", "_trace_id")

    def __init__(self, run: Run, trace_id: int, configured: Runtime) -> None:
        self._live_run = run
        self._trace_id = trace_id
        self._runtime = configured

    @property
    def _run(self) -> Run:
        run_deferred()
        return self._live_run

    @property
    def id(self) -> str:
        """That of its outermost operation."""
        return f"{self._run.id:016x}"

    @property
    def trace_id(self) -> str:
        """32 hex digits, as in logs, exemplars and the store."""
        return f"{self._trace_id:032x}"

    @property
    def steps(self) -> tuple[RunStep, ...]:
        """The latest 1,000, in the order in which they ended."""
        steps = list((self._run.latest_steps or {}).items())
        return tuple(
            RunStep(
                f"{id:016x}",
                name,
                kind,
                status,
                from_micros(start_ns // 1000),
                from_micros(end_ns // 1000),
                duration_ms(start_ns, end_ns, status),
                reads,
                writes,
            )
            for id, (name, kind, status, start_ns, end_ns, reads, writes) in steps
        )

    @property
    def step_count(self) -> int:
        return self._run.step_count

    @property
    def model_calls(self) -> int:
        return self._run.model_calls

    @property
    def tool_calls(self) -> int:
        return self._run.tool_calls

    @property
    def input_tokens(self) -> int:
        return self._run.input_tokens

    @property
    def output_tokens(self) -> int:
        return self._run.output_tokens

    @property
    def cost_usd(self) -> float:
        """Of the calls that have a price. The first read in a process may wait for the price list to load."""
        self._runtime.wait_for_prices()
        return self._run.cost

    @property
    def unpriced_requests(self) -> int:
        """How many calls have tokens but no price. `cost_usd` leaves them out."""
        self._runtime.wait_for_prices()
        return self._run.unpriced_calls

    @property
    def unmetered_requests(self) -> int:
        """How many calls succeeded and reported no usage. The tokens and `cost_usd` leave them out."""
        return self._run.unmetered_calls

    @property
    def elapsed_ms(self) -> float:
        return max((self._run.end_ns or time.time_ns()) - self._run.start_ns, 0) / 1e6

    def __repr__(self) -> str:
        return f"<RunTrace {self.id}: {self._run.step_count} steps>"


@guarded
def current_run() -> RunTrace | None:
    """The run of the outermost operation around this call. None outside any, and without an SDK."""
    configured = active.runtime
    if configured is None or (operation := configured.current_operation()) is None:
        return None
    return RunTrace(operation.run, operation.trace_id, configured)
