"""Components that other packages offer through entry points."""

from collections.abc import Callable
from importlib.metadata import entry_points
from typing import Any

from agent_otel._config.parsers import suggestion
from agent_otel._config.settings import OnProblem


def checked(setting: str, on_problem: OnProblem, make: Callable[..., Any], *args: str) -> Any:
    """What `make` returns, or None once its error has been reported as the setting's."""
    try:
        return make(*args)
    except Exception as error:
        on_problem(f"{setting} is not valid: {error}")
        return None


def load(group: str, name: str) -> Any:
    offered = entry_points(group=group)
    if name not in offered.names:
        raise ValueError(f"no installed package offers {name!r}{suggestion(name, offered.names)}")
    return offered[name].load()
