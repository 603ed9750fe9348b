"""Shows a run as a fork has it. A rewind of the fork's source hides the run there, but not in the fork."""

import dataclasses

from agent_otel._readers.formatting import summed
from agent_otel.store import RunDetail, SessionDetail


def as_shared(detail: RunDetail, fork: SessionDetail) -> RunDetail:
    """The same detail, unless the fork has more of the run."""
    trace_id = detail.run.trace_id
    operations = tuple(operation for operation in fork.operations if operation.trace_id == trace_id)
    if len(operations) <= len(detail.operations):
        return detail
    events = tuple(event for event in fork.events if event.trace_id == trace_id)
    types = [event.type for event in events if not event.is_passed_up]
    run = dataclasses.replace(
        detail.run,
        llm_calls=types.count("llm_call"),
        tool_calls=types.count("tool_call"),
        errors=types.count("error"),
        **dataclasses.asdict(summed(operations)),
    )
    return dataclasses.replace(detail, run=run, operations=operations, events=events)
