"""`configure()`, the handle that it returns, and the start-up that it shares with `opentelemetry-instrument`."""

import os
import threading
from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

from agent_otel._compat.providers import global_provider, run_stock_configurator
from agent_otel._config import extras, settings
from agent_otel._config.settings import OnProblem
from agent_otel._runtime import active, forks, log

if TYPE_CHECKING:
    from agent_otel._distro.installation import Builder, Installation


class Telemetry:
    """The handle that `configure()` returns. It does nothing where we are switched off, or have shut down."""

    def __init__(self, installation: "Installation | None" = None) -> None:
        self._installation = installation

    def flush(self, timeout: float = 5.0) -> bool:
        """Deliver all that waits, within `timeout` seconds. Returns whether it all arrived."""
        installation = self._installation
        return installation is None or installation.flush(timeout)

    def shutdown(self) -> None:
        """Flush, and stop. This also happens when the program exits."""
        installation = self._installation
        if installation is not None:
            installation.shutdown()
        self._installation = None


class _Running(NamedTuple):
    """What the first `configure()` made, and the settings that it was made with."""

    telemetry: Telemetry
    settings: settings.Settings


_lock = threading.RLock()
_running: _Running | None = None
_is_starting = False


@forks.in_every_child
def _reset_after_fork() -> None:
    global _lock
    _lock = threading.RLock()


def configure(**given: object) -> Telemetry:
    """Do from code what `opentelemetry-instrument` does. The arguments are the settings, in lower case.

    A bad value raises ValueError, and an unknown name TypeError. A second call returns the first one's handle.
    """
    with _lock:
        if (running := _running) is not None:
            _check_against(running.settings, given)
            return running.telemetry
        chosen = settings.load(given, settings.raise_problem)
        active.enabled = chosen.enabled
        if not chosen.enabled or settings.sdk_is_disabled():
            return Telemetry()
        if not extras.has_sdk():
            log.once.warn("otel", extras.advice("configure()", "otel"))
            return Telemetry()
        try:
            return _start_from_code(chosen)
        except (ImportError, AttributeError) as error:
            from agent_otel._distro import skew

            if skew.version_skew() is None:
                raise
            log.once.warn("start", f"cannot start, so the application runs without us: {skew.explained(error)}")
            return Telemetry()


def _check_against(in_force: settings.Settings, given: Mapping[str, object]) -> None:
    def raise_if_given(problem: str) -> None:
        # What the environment holds was reported by whoever started us.
        if problem.startswith(tuple(given)):
            settings.raise_problem(problem)

    chosen = settings.load(given, raise_if_given)
    if changed := [name for name in given if getattr(chosen, name) != getattr(in_force, name)]:
        log.once.warn("configured", f"already configured, so configure() ignores {', '.join(changed)}")


def _start_from_code(chosen: settings.Settings) -> Telemetry:
    builder: Builder = "application"
    if os.environ.get("OTEL_CONFIG_FILE") and global_provider("traces") is None and not _is_starting:
        run_stock_configurator()
        builder = "configurator"
    telemetry = start(chosen, settings.raise_problem, {}, builder)
    if is_running() and extras.has_module("opentelemetry.instrumentation.distro"):
        from agent_otel._distro import instrumentors

        instrumentors.load_all()
    return telemetry


def is_running() -> bool:
    return _running is not None


def start(
    chosen: settings.Settings, on_problem: OnProblem, attributes: Mapping[str, str], builder: "Builder"
) -> Telemetry:
    global _running, _is_starting
    with _lock:
        if (running := _running) is not None:
            return running.telemetry
        if _is_starting:  # this is a signal handler, which has interrupted the start. Nothing has been recorded yet
            return Telemetry()
        try:
            _is_starting = True
            from agent_otel._distro import silence
            from agent_otel._distro.installation import install

            for mistake in settings.misspelt_variables():
                log.once.warn(mistake, mistake)
            installation: Installation | None = None

            def on_shutdown() -> None:
                _forget()
                if installation is not None:
                    silence.watch.end(installation.has_operations)

            silence.watch.start()
            installation = install(chosen, on_problem, attributes, builder, on_shutdown)
            telemetry = Telemetry(installation)
            _running = _Running(telemetry, chosen)
        finally:
            _is_starting = False
        return telemetry


def _forget() -> None:
    global _running
    _running = None
