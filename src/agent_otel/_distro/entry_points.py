"""What `opentelemetry-instrument` loads.

It takes the first distro and the first configurator that it finds, in no fixed order, and an application may have
inherited these through a library. So each hands over to the next, and the result is the same in any order.
"""

import logging
import os
import sys
from collections.abc import Callable
from importlib.metadata import EntryPoint, entry_points
from typing import TYPE_CHECKING, Any

from opentelemetry.instrumentation.distro import BaseDistro  # type: ignore[attr-defined]

from agent_otel._compat.providers import global_provider, run_stock_configurator
from agent_otel._config import extras, settings
from agent_otel._distro import configure, instrumentors, skew
from agent_otel._runtime import log

if TYPE_CHECKING:
    from agent_otel._distro.installation import Builder

_AUTO_VERSION = "telemetry.auto.version"


def _next(group: str, variable: str) -> EntryPoint | None:
    if os.environ.get(variable) == "agent_otel" and _is_active():
        return None
    return next((found for found in entry_points(group=group) if not found.module.startswith("agent_otel.")), None)


def _is_active() -> bool:
    return _is_wanted() and extras.is_installed("otel")


def _is_wanted() -> bool:
    return settings.is_enabled() and not settings.sdk_is_disabled() and not _is_helper()


def _is_helper() -> bool:
    """`multiprocessing` starts one that runs no application code, and would outlive the service on its port."""
    return any("multiprocessing.resource_tracker" in argument for argument in sys.orig_argv[:5])


def _is_stock(configurator: EntryPoint | None) -> bool:
    return configurator is None or configurator.module == "opentelemetry.distro"


class AgentDistro(BaseDistro):  # type: ignore[misc]
    """Hands over to the next distro, and keeps an instrumentor that fails from stopping the rest."""

    _next_distro: BaseDistro | None = None

    def _configure(self, **kwargs: Any) -> None:
        if (found := _next("opentelemetry_distro", "OTEL_PYTHON_DISTRO")) is not None:
            self._next_distro = found.load()()
            self._next_distro.configure(**kwargs)

    def load_instrumentor(self, entry_point: Any, **kwargs: Any) -> None:
        load = self._next_distro.load_instrumentor if self._next_distro else super().load_instrumentor
        if configure.is_running():
            instrumentors.load_once(entry_point, lambda: load(entry_point, **kwargs))
        else:
            load(entry_point, **kwargs)


def _hide_not_loaded_warning(record: logging.LogRecord) -> bool:
    """The loader would warn that it has not loaded a configurator whose work we do, or hand over to."""
    return not str(record.msg).startswith("Configuration of %s not loaded")


class AgentConfigurator:
    """Starts us in place of the stock configurator, and leaves the work to any other."""

    def configure(self, **kwargs: Any) -> None:
        other = _next("opentelemetry_configurator", "OTEL_PYTHON_CONFIGURATOR")
        logging.getLogger(instrumentors.LOADER_LOGGER).addFilter(_hide_not_loaded_warning)
        is_active = _is_active()
        if _is_helper():
            return
        if other is not None and not (is_active and _is_stock(other)):
            other.load()().configure(**kwargs)
        elif not is_active:
            if _is_wanted():
                log.warn(extras.advice("running under opentelemetry-instrument", "otel"))
        elif os.environ.get("OTEL_CONFIG_FILE"):
            _guarded_start_up(run_stock_configurator)
        else:
            _start(kwargs.get("auto_instrumentation_version"), "application")


def after_configurators() -> None:
    """Runs before the instrumentors, whichever configurator was loaded. Attaches to what another one has built."""
    logging.getLogger(instrumentors.LOADER_LOGGER).removeFilter(_hide_not_loaded_warning)
    if not configure.is_running() and _is_active():
        _attach()
    if configure.is_running():
        instrumentors.before_loading()


def after_instrumentors() -> None:
    """Runs last, whichever distro was loaded."""
    if configure.is_running():
        instrumentors.after_loading()


def _attach() -> None:
    provider = global_provider("traces")
    version = getattr(getattr(provider, "resource", None), "attributes", {}).get(_AUTO_VERSION)
    if not os.environ.get("OTEL_CONFIG_FILE"):
        _start(version, _builder_of_providers(version))
    elif provider is None:
        log.once.warn("start", "cannot attach: OTEL_CONFIG_FILE made no tracer provider. Give it that section")
    else:
        _start(version, "configurator")


def _builder_of_providers(auto_version: str | None) -> "Builder":
    if not _is_stock(_loaded_configurator()):
        return "configurator"
    if auto_version:  # only a configurator puts that in the resource
        return "stock"
    return "application"


def _loaded_configurator() -> EntryPoint | None:
    named = os.environ.get("OTEL_PYTHON_CONFIGURATOR")
    chosen = (
        found for found in entry_points(group="opentelemetry_configurator") if found.name == named != "agent_otel"
    )
    return next(chosen, None) or _next("opentelemetry_configurator", "OTEL_PYTHON_CONFIGURATOR")


def _start(version: str | None, builder: "Builder") -> None:
    attributes = {_AUTO_VERSION: version} if version else {}
    _guarded_start_up(lambda: configure.start(settings.load(), settings.log_problem, attributes, builder))


def _guarded_start_up(step: Callable[[], object]) -> None:
    try:
        step()
    except Exception as error:
        if log.once.is_first("start"):
            log.say(logging.ERROR, f"cannot start, so the application runs without us: {skew.explained(error)}")
