"""`configure()`, and the start-up that it shares with `opentelemetry-instrument`."""

import os
import threading
from collections.abc import Mapping
from typing import TYPE_CHECKING

from agent_otel._compat.providers import global_provider, load_instrumentors, run_stock_configurator
from agent_otel._config import extras, settings
from agent_otel._config.settings import OnProblem
from agent_otel._distro.telemetry import Telemetry
from agent_otel._runtime import active, log

if TYPE_CHECKING:
    from agent_otel._distro.installation import Builder

_lock = threading.RLock()
_running: tuple[Telemetry, settings.Settings] | None = None


def configure(**given: object) -> Telemetry:
    """Do from code what `opentelemetry-instrument` does. The arguments are the settings, in lower case.

    A bad value raises ValueError, and an unknown name TypeError. A second call returns the first one's handle.
    """
    with _lock:
        was_running = is_running()
        # What the environment holds was reported by whoever started us.
        chosen = settings.load(given, _raise_for(given) if was_running else settings.raise_problem)
        if _running is not None:
            if changed := [name for name in given if getattr(chosen, name) != getattr(_running[1], name)]:
                log.once.warn("configured", f"already configured, so configure() ignores {', '.join(changed)}")
            return _running[0]
        active.enabled = chosen.enabled
        if not chosen.enabled or settings.sdk_is_disabled():
            return Telemetry()
        if not extras.has_sdk():
            log.once.warn("otel", extras.advice("configure()", "otel"))
            return Telemetry()
        reads_file = bool(os.environ.get("OTEL_CONFIG_FILE")) and global_provider("traces") is None
        if reads_file:
            run_stock_configurator()
        telemetry = start(chosen, settings.raise_problem, {}, "configurator" if reads_file else "application")
        if is_running() and extras.has_module("opentelemetry.instrumentation.distro"):
            from agent_otel._distro.entry_points import AgentDistro

            load_instrumentors(AgentDistro())
        return telemetry


def _raise_for(given: Mapping[str, object]) -> OnProblem:
    return lambda problem: settings.raise_problem(problem) if problem.startswith(tuple(given)) else None


def is_running() -> bool:
    return _running is not None


def start(
    chosen: settings.Settings, on_problem: OnProblem, attributes: Mapping[str, str], builder: "Builder"
) -> Telemetry:
    global _running
    from agent_otel._distro.installation import wire

    with _lock:
        if _running is None:
            for mistake in settings.misspelt_variables():
                log.once.warn(mistake, mistake)
            _running = wire(chosen, on_problem, attributes, builder, _forget), chosen
        return _running[0]


def _forget() -> None:
    global _running
    _running = None
