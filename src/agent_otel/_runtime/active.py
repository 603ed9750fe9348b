"""The runtime that is active in this process: the one slot through which the API reaches it."""

from agent_otel._model.protocols import Gate, Runtime

runtime: Runtime | None = None
gate: Gate | None = None  # set while control is on
exports_conventions = False  # whether any exporter adds missing GenAI attributes to spans
enabled: bool | None = None  # None until the setting has been read
_installed: list[Runtime] = []


def install(added: Runtime) -> None:
    global runtime
    _installed.append(added)
    runtime = added


def uninstall(removed: Runtime) -> None:
    """The one that was installed before it, if any, is active again."""
    global runtime
    if removed in _installed:
        _installed.remove(removed)
    runtime = _installed[-1] if _installed else None
