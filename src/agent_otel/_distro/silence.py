"""The line for a program that used a model library and ended with no operation. All its work is done at the end."""

import os
import sys

from agent_otel._distro import installed
from agent_otel._distro.libraries import LIBRARIES, Library
from agent_otel._runtime import log
from agent_otel._runtime.guard import guarded
from agent_otel._runtime.shutdown import is_worker

_MAX_NAMED = 2


class SilenceWatch:
    """Tells the application's imports from those that instrumentors made, and speaks at most once."""

    def __init__(self) -> None:
        self._imported_before: set[Library] = set()
        self._ignored: set[Library] = set()
        self._pid: int | None = None
        self._is_settled = False

    def start(self) -> None:
        self._pid = os.getpid()

    def note_imports(self) -> None:
        self._imported_before = _imported()

    def ignore_new_imports(self) -> None:
        """An instrumentor imports its library, and the clients beneath it, into every process."""
        self._ignored |= _imported() - self._imported_before

    @guarded
    def end(self, has_operations: bool) -> None:
        self._is_settled |= has_operations
        if self._is_settled or self._pid != os.getpid() or is_worker():
            return
        used = [library for library in LIBRARIES if library not in self._ignored and library.is_in_use]
        if not used:
            return
        # An instrumentor that is installed is on, or has had its own line, or was disabled on purpose.
        traced = {found.library for found in installed.instrumentors() if found.library is not None}
        traced |= {library for library in used if library.traces_itself}
        untraced = [library for library in used if library not in traced]
        if untraced:
            self._is_settled = True
            named = untraced[:_MAX_NAMED]
            remedies = [f"For {library.module}, {library.advice(traced.union(named))}." for library in named]
            log.warn(f"no model call or agent run was recorded. {' '.join(remedies)} `agent-otel status` tells more")


def _imported() -> set[Library]:
    return {library for library in LIBRARIES if library.module in sys.modules}


watch = SilenceWatch()
