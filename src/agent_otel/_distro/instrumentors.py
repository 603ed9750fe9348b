"""Loads the instrumentors. One that stays off although its library is installed costs one line."""

import functools
import logging
from collections.abc import Callable
from typing import Any

from agent_otel._compat.providers import instrumentor_loader
from agent_otel._distro import installed, libraries, silence
from agent_otel._distro.installed import Instrumentor
from agent_otel._model.interruptions import reraise_interruption
from agent_otel._redaction.redactor import Redactor
from agent_otel._runtime import log
from agent_otel._runtime.guard import guarded
from agent_otel._runtime.shutdown import is_worker

LOADER_LOGGER = "opentelemetry.instrumentation.auto_instrumentation._load"

_tried: set[str] = set()  # by us, in this process. Each is an entry point's value


def load_all() -> None:
    """For `configure()`: load each one as the launcher would."""
    load = instrumentor_loader()
    if load is None:
        log.warn("configure() cannot load instrumentors with this opentelemetry-instrumentation: use the launcher")
    else:
        load(_Loader())


class _Loader:
    """As much of a distro as the launcher's loop over the instrumentors needs."""

    def load_instrumentor(self, entry_point: Any, **kwargs: Any) -> None:
        load_once(entry_point, lambda: entry_point.load()().instrument(**kwargs))


def load_for_agents() -> None:
    """For the pytest fixture: only those of model clients and frameworks, and each only once in a process."""
    for instrumentor in _for_agents():
        entry_point = instrumentor.entry_point
        if instrumentor.is_disabled or entry_point.value in _tried:
            continue
        _tried.add(entry_point.value)
        if instrumentor.conflict:
            _report(instrumentor.refusal())
        else:
            _Loader().load_instrumentor(entry_point, skip_dep_check=True)


@functools.cache
def _for_agents() -> list[Instrumentor]:
    return [found for found in installed.instrumentors() if libraries.is_for_agents(found.package)]


def load_once(entry_point: Any, load: Callable[[], object]) -> None:
    """Call `load`, unless that instrumentor is already on. One that fails costs a line, and the rest go on."""
    _tried.add(entry_point.value)
    try:
        if not getattr(entry_point.load()(), "is_instrumented_by_opentelemetry", False):
            load()
    except Exception as error:
        reraise_interruption(error)
        _report(Instrumentor(entry_point).failure(error))


@guarded
def before_loading() -> None:
    """Runs before the launcher's loop, under any distro."""
    silence.watch.note_imports()
    logging.getLogger(LOADER_LOGGER).addFilter(_hide_refusal)


@guarded
def after_loading() -> None:
    """Runs after the launcher's loop, and reports those that it passed over in silence."""
    logging.getLogger(LOADER_LOGGER).removeFilter(_hide_refusal)
    for instrumentor in installed.instrumentors():
        if not instrumentor.is_disabled and instrumentor.entry_point.value not in _tried:
            _report(instrumentor.refusal() if instrumentor.conflict else _import_failure(instrumentor))
    silence.watch.ignore_new_imports()


def _import_failure(instrumentor: Instrumentor) -> str | None:
    """Another distro has tried it. The loop has logged every failure but that of a missing module."""
    try:
        instrumentor.entry_point.load()
    except ModuleNotFoundError as error:
        return instrumentor.failure(error)
    except Exception as error:
        reraise_interruption(error)
    return None


def _hide_refusal(record: logging.LogRecord) -> bool:
    """The loop's own line on a version gives no remedy. Ours takes its place."""
    return record.levelno < logging.ERROR or "so nothing can be instrumented" not in str(record.msg)


def _report(fault: str | None) -> None:
    if fault is not None and not is_worker():  # its parent has said the same
        log.once.warn(fault, Redactor().text(fault))
