"""Loads the components that other packages offer through entry points."""

from collections.abc import Callable
from importlib.metadata import entry_points
from typing import Any

from agent_otel._config.parsers import suggestion
from agent_otel._config.settings import OnProblem


def checked(setting: str, on_problem: OnProblem, make: Callable[..., Any], *args: str) -> Any:
    """Call `make`. If it raises, report the error as a problem with the setting, and return None."""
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
