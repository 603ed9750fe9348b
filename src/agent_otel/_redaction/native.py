"""Scans for signs with Hyperscan, which is optional, and is loaded only once a process has met enough long text.

Of the libraries that are fast enough, it alone has wheels for musl, which no environment marker can tell from glibc.
It also takes no lock that a forked child could inherit.
"""

import bisect
import contextlib
import itertools
import logging
import re
import time
from collections.abc import Sequence

from agent_otel._model.interruptions import reraise_interruption
from agent_otel._redaction.signs import Sign
from agent_otel._runtime import forks, log

LOAD_AFTER_CHARACTERS = 2**18
_FORK_WAIT_SECONDS = 2
_PYTHON_BYTES_A_SECOND = 20e6
_MIN_PATIENCE_SECONDS = 0.02


class Database:
    """Compiled signs, which any thread may scan with."""

    def __init__(self, signs: Sequence[Sign]) -> None:
        import hyperscan

        self._library = hyperscan
        self._compiled = hyperscan.Database()
        self._compiled.compile([_expression(sign) for sign in signs], flags=hyperscan.HS_FLAG_CASELESS)
        self._scratches: list[hyperscan.Scratch] = []  # those not in use; each scan needs one to itself

    def scan(self, texts: Sequence[bytes]) -> list[bool]:
        """Whether each text has a sign. There may be answers for the first few only.

        Each match waits for the GIL, which takes milliseconds beside a busy thread. So the scan gives up once it has
        taken as long as Python would.
        """
        ends = list(itertools.accumulate(len(text) + 1 for text in texts))
        verdicts = [False] * len(texts)
        deadline = time.monotonic() + max(ends[-1] / _PYTHON_BYTES_A_SECOND, _MIN_PATIENCE_SECONDS)

        def on_match(_sign: int, _start: int, end: int, _flags: int, _context: object) -> bool:
            index = bisect.bisect_left(ends, end)
            verdicts[index] = True
            should_stop = index == len(texts) - 1 or time.monotonic() > deadline
            if should_stop:
                del verdicts[index + 1 :]
            return should_stop

        try:
            scratch = self._scratches.pop()
        except IndexError:
            scratch = self._library.Scratch(self._compiled)
        with contextlib.suppress(self._library.ScanTerminated):
            self._compiled.scan(b"\0".join(texts), on_match, scratch=scratch)
        self._scratches.append(scratch)
        return verdicts


def _expression(sign: Sign) -> bytes:
    """Bounds keep `re` linear. Hyperscan is so anyway, and compiles far sooner without them."""
    pattern = f"{sign.before}(?:{'|'.join(map(re.escape, sign.hints))}){sign.after}"
    return re.sub(r"\{0,\d+\}\+?", "*", pattern).encode()


_databases: dict[tuple[Sign, ...], Database | None] = {}  # None while it loads, and if it cannot
_characters_met = 0
_loading = forks.Barrier(forks.Step.SCANNER, _FORK_WAIT_SECONDS)


def database_for(signs: tuple[Sign, ...], length: int) -> Database | None:
    """The database with which to scan `length` characters now. None means that Python is to do it."""
    global _characters_met
    if signs in _databases:
        return _databases[signs]
    _characters_met += length
    if _characters_met < LOAD_AFTER_CHARACTERS:
        return None
    with _loading.working():
        _databases[signs] = None
        try:
            _databases[signs] = Database(signs)
        except ModuleNotFoundError:
            pass
        except Exception as error:
            reraise_interruption(error)
            log.say(logging.WARNING, f"Hyperscan cannot be used, so redaction is slower: {error}")
    return _databases[signs]
