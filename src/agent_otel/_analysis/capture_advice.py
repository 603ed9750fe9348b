"""Says what to set where content was not kept."""

from collections.abc import Sequence

from agent_otel._store.records import OperationRecord

_REMEDY = "Run the program with OTEL_AGENT_CAPTURE=all to keep them."
FOR_SEARCH = f"Messages and tool results are not kept by default, and so not searched. {_REMEDY}"


def lacks_messages(operations: Sequence[OperationRecord]) -> bool:
    """Whether none has messages, though some could."""
    if any(operation.input_messages or operation.output_messages for operation in operations):
        return False
    return any(operation.kind in ("model", "agent") for operation in operations)


def missing_content(operations: Sequence[OperationRecord]) -> str | None:
    """What these operations lack, and the remedy. They must have been read with their messages."""
    missing = []
    if lacks_messages(operations):
        missing.append("messages")
    tools = [operation for operation in operations if operation.kind == "tool" and operation.status == "ok"]
    if tools and all(tool.result is None for tool in tools):
        missing.append("tool results")
    if not missing:
        return None
    return f"No {' or '.join(missing)} were kept. {_REMEDY}"


def for_export(without_messages: int, runs: int) -> str:
    return f"No messages were kept for {without_messages:,} of the {runs:,} exported. {_REMEDY}"
