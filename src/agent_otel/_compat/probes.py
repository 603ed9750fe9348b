"""Tries each private interface of the SDK once, so that a release which moves one cannot lose data in silence."""

from collections.abc import Callable
from dataclasses import dataclass

from agent_otel._model.interruptions import reraise_interruption


@dataclass(eq=False)
class Interface:
    """A private interface. It is not used until its probe has passed."""

    name: str
    probe: Callable[[], bool]
    loss: str | None = None  # what users lose without it; None where a public interface gives the same, more slowly
    works: bool = False
    was_probed: bool = False


def probe(*interfaces: Interface) -> list[str]:
    """Probe those that have not been. Returns a sentence on each of them that is gone, and has no full fallback."""
    problems = []
    for interface in interfaces:
        if interface.was_probed:
            continue
        interface.works = _passes(interface.probe)
        interface.was_probed = True
        if not interface.works and interface.loss is not None:
            problems.append(
                f"this OpenTelemetry SDK has changed {interface.name}, so {interface.loss}. "
                "Upgrade agent-otel, or use an older SDK"
            )
    return problems


def _passes(check: Callable[[], bool]) -> bool:
    try:
        return check()
    except Exception as error:
        reraise_interruption(error)
        return False
