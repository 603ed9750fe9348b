"""The instrumentors that are installed, and why one of them would give no spans."""

import os
import re
from dataclasses import dataclass
from functools import cached_property
from importlib.metadata import EntryPoint, entry_points
from typing import Any

from agent_otel._distro import libraries
from agent_otel._distro.libraries import Library

GROUP = "opentelemetry_instrumentor"
DISABLED = "OTEL_PYTHON_DISABLED_INSTRUMENTATIONS"

_MAX_ERROR_CHARACTERS = 300


@dataclass(frozen=True)
class Instrumentor:
    """One entry point. Looking at it imports neither the instrumentor nor its library."""

    entry_point: EntryPoint

    @property
    def name(self) -> str:
        return self.entry_point.name

    @cached_property
    def package(self) -> str:
        return _normal(getattr(self.entry_point.dist, "name", None) or self.name)

    @cached_property
    def library(self) -> Library | None:
        return libraries.instrumented_by(self.package)

    @property
    def is_disabled(self) -> bool:
        disabled = {name.strip() for name in os.environ.get(DISABLED, "").split(",")}
        return not disabled.isdisjoint((self.name, "*"))

    @cached_property
    def conflict(self) -> Any:
        """The launcher's own reason to skip it, if there is one."""
        from opentelemetry.instrumentation.dependencies import get_dist_dependency_conflicts

        package = self.entry_point.dist
        return package and get_dist_dependency_conflicts(package)

    @property
    def has_library(self) -> bool:
        """Whether there is anything for it to instrument. If not, its silence is no fault."""
        if self.conflict:
            return self.refusal() is not None
        return self.library is None or self.library.is_installed

    def refusal(self) -> str | None:
        """Why the launcher skips it although its library is installed, with the remedy."""
        return self._explain_conflict(self.conflict) if self.conflict else None

    def failure(self, error: BaseException) -> str | None:
        """What an error in loading it means, with the remedy. None if it only means that its library is absent."""
        if type(error).__name__ == "DependencyConflictError":
            return self._explain_conflict(getattr(error, "conflict", None))
        if not isinstance(error, ModuleNotFoundError):
            return self.fault(f"failed with {type(error).__name__}: {error}")
        missing = (error.name or "").partition(".")[0]
        if not missing and self._is_one_of_several():  # the one for httpx raises the error itself, with no name
            missing = self.name
        if _normal(missing) == _normal(self.name) and libraries.installed_version(missing) is None:
            return None  # one package may offer an instrumentor for each of several libraries
        if not self._is_known_to_have_library():
            return None
        if missing and missing == error.name:
            return self.fault(f"imports {missing}, which is not installed", f"pip install {missing}")
        return self.fault(f"failed to import: {error}")

    def fault(self, cause: str, remedy: str | None = None) -> str:
        """One line that names it, the cause and the remedy."""
        cause = " ".join(cause.split())[:_MAX_ERROR_CHARACTERS].rstrip(".")
        remedy = remedy or f"pip install -U {self.package}{self._alternative()}"
        return f"the {self.name} instrumentor ({self.package}) records nothing: it {cause}. Remedy: {remedy}"

    def _explain_conflict(self, conflict: Any) -> str | None:
        required = getattr(conflict, "required", None) or next(iter(getattr(conflict, "required_any", None) or ()), "")
        required = str(required).partition(";")[0].strip()
        if found := getattr(conflict, "found", None) or ", ".join(getattr(conflict, "found_any", None) or ()):
            return self.fault(
                f"needs {required}, and refuses {found}", f"pip install '{required}'{self._alternative()}"
            )
        if self.library is None or not self.library.is_installed or self._is_one_of_several():
            return None
        return self.fault(f"is skipped without {required}", f"pip install '{required}'{self._alternative()}")

    def _is_one_of_several(self) -> bool:
        package = self.entry_point.dist
        return package is not None and len(package.entry_points.select(group=GROUP)) > 1

    def _is_known_to_have_library(self) -> bool:
        if self.library is not None:
            return self.library.is_installed
        requirements = getattr(self.entry_point.dist, "requires", None) or ()
        return any(re.search("extra *== *.instruments", text) for text in requirements) and not self.conflict

    def _alternative(self) -> str:
        if self.library is None or self.package in (self.library.install or "").split():
            return ""
        return f"; or uninstall it, and {self.library.advice(traced=libraries.LIBRARIES)}"


def instrumentors() -> list[Instrumentor]:
    return [Instrumentor(entry_point) for entry_point in entry_points(group=GROUP)]


def _normal(name: str) -> str:
    return re.sub(r"[-_.]+", "-", name).lower()
