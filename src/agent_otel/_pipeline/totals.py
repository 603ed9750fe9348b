"""Keeps each run's totals, which `current_run()` reads."""

from collections import deque

from agent_otel._model.operation import MAX_STEPS, Details, Operation
from agent_otel._model.protocols import Observer

_NO_DETAILS = Details()


class RunTotals(Observer):
    def ended(self, operation: Operation) -> None:
        run, kind, details = operation.run, operation.kind, operation.details or _NO_DETAILS
        run.model_calls += kind == "model"
        run.tool_calls += kind == "tool"
        if operation.id == run.id:
            run.end_ns = operation.end_ns
            return
        if run.latest_steps is None:
            run.latest_steps = deque(maxlen=MAX_STEPS)
        run.step_count += 1
        times = (operation.start_ns, operation.end_ns or operation.start_ns, operation.duration_ms)
        run.latest_steps.append(
            (operation.id, operation.name, kind, operation.status or "ok", *times, details.reads, details.writes)
        )

    def usage_known(self, operation: Operation) -> None:
        run = operation.run
        run.calls_with_usage += 1
        if operation.usage is not None:
            run.input_tokens += operation.usage.input
            run.output_tokens += operation.usage.output

    def cost_known(self, operation: Operation) -> None:
        if operation.cost is not None:
            operation.run.cost += operation.cost
            operation.run.priced_calls += 1
