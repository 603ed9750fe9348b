"""Lets the processes of one service share one scrape endpoint, through a folder of snapshots.

Each holds a shared lock on the folder while it lives. The first of a new service finds it unlocked, and empties it.
"""

import contextlib
import fcntl
import hashlib
import json
import os
import stat
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from agent_otel._export.prometheus.families import Buckets, Family
from agent_otel._export.prometheus.merging import Families, add_worker, end_what_was_running

_FORKED_WITHOUT_EXEC = 0x40  # among the flags in Linux's /proc/PID/stat


class Workers:
    """The folder through which the processes of one service share their metrics, so that any can serve the sum."""

    def __init__(self, service: str) -> None:
        """Raises OSError where there is no folder that only this user can write to."""
        root = Path(tempfile.gettempdir(), f"agent-otel-{os.getuid()}")
        root.mkdir(0o700, exist_ok=True)
        found = root.lstat()
        if not stat.S_ISDIR(found.st_mode) or found.st_uid != os.getuid() or found.st_mode & 0o077:
            raise PermissionError(f"{root} is not this user's alone")
        self._folder = root / hashlib.sha256(service.encode(errors="replace")).hexdigest()[:16]
        self._folder.mkdir(0o700, exist_ok=True)
        self._supervisor = _supervisor()
        self._membership = (self._folder / "members.lock").open("a")
        with self._turn():
            with contextlib.suppress(BlockingIOError):
                fcntl.flock(self._membership, fcntl.LOCK_EX | fcntl.LOCK_NB)
                self._start_service()
            fcntl.flock(self._membership, fcntl.LOCK_SH)
            self.join()

    def join(self) -> None:
        """Also in a forked child, which has its parent's hold on the folder."""
        self._own = self._folder / f"worker-{time.time_ns()}-{os.getpid()}.json"
        self._written = ""
        self.publish({})

    def leave(self) -> None:
        self._membership.close()

    def is_alone(self) -> bool:
        others = (path for path in self._folder.glob("*.json") if path != self._own)
        return self._supervisor is None and next(others, None) is None

    def publish(self, families: Families) -> None:
        if (text := json.dumps(_to_json(families))) != self._written or not self._own.exists():
            _write(self._own, text)
            self._written = text

    def total(self) -> Families:
        """Dead workers are folded into one file, so that recycling does not fill the folder."""
        with self._turn():
            archive_path = self._folder / "archive.json"
            archive = _read(archive_path) or {"families": {}, "bounds": {}, "holds": []}
            dead = _from_json(archive["families"])
            bounds = dict(archive["bounds"])
            live = Families()
            buried = []
            for path in sorted(self._folder.glob("worker-*.json")):
                pid = int(path.stem.rpartition("-")[2])
                is_alive = _is_alive(pid)  # before reading, or its last snapshot could be missed
                families = {} if path.name in archive["holds"] else _from_json(_read(path) or {})
                if not is_alive:
                    end_what_was_running(families)
                    buried.append(path)
                add_worker(live if is_alive else dead, families, bounds, str(pid) if is_alive else None)
            if buried or bounds != archive["bounds"]:
                holds = [path.name for path in buried]  # in case we die before they are removed
                _write(archive_path, json.dumps({"families": _to_json(dead), "bounds": bounds, "holds": holds}))
                for path in buried:
                    path.unlink()
            add_worker(live, dead, bounds, None)
            return live

    def _start_service(self) -> None:
        """Unless the last worker has only been recycled, by a supervisor that does not run us itself."""
        marker = self._folder / "supervisor"
        if self._supervisor is None or _read(marker) != self._supervisor:
            for path in (*self._folder.glob("*.json"), *self._folder.glob("*.part")):
                path.unlink()
            _write(marker, json.dumps(self._supervisor))

    @contextlib.contextmanager
    def _turn(self) -> Iterator[None]:
        with (self._folder / "turn.lock").open("a") as file:
            fcntl.lockf(file, fcntl.LOCK_EX)  # unlike flock, not inherited by a child that is forked meanwhile
            yield


def _supervisor() -> str | None:
    """Identifies the parent, if this process is a worker of it."""
    multiprocessing = sys.modules.get("multiprocessing")
    is_worker = "gunicorn.arbiter" in sys.modules or (multiprocessing is not None and multiprocessing.parent_process())
    try:
        own, parents = (
            Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split() for pid in ("self", os.getppid())
        )
    except OSError:
        return str(os.getppid()) if is_worker else None
    is_spawned = multiprocessing is not None and multiprocessing.parent_process() is not None
    return f"{os.getppid()} {parents[19]}" if is_spawned or int(own[6]) & _FORKED_WITHOUT_EXEC else None


def _is_alive(pid: int) -> bool:
    try:
        os.kill(pid, 0)
    except OSError:
        return False
    return True


def _read(path: Path) -> Any:
    try:
        return json.loads(path.read_bytes())
    except (FileNotFoundError, ValueError):
        return None


def _write(path: Path, text: str) -> None:
    partial = path.with_suffix(".part")
    partial.write_text(text)
    partial.replace(path)


def _to_json(families: Families) -> dict[str, Any]:
    def plain(value: float | Buckets) -> object:
        if isinstance(value, Buckets):
            return value.bounds, value.counts, value.sum, value.exemplars
        return value

    return {
        name: (
            family.type,
            family.help,
            [(labels, plain(value)) for labels, value in family.series.items()],
            family.unit,
            list(family.exemplars.items()),
        )
        for name, family in families.items()
    }


def _from_json(stored: dict[str, Any]) -> Families:
    def typed(value: Any) -> Any:
        if not isinstance(value, list):
            return value
        bounds, counts, total, exemplars = value
        return Buckets(bounds, counts, total, {int(index): tuple(exemplar) for index, exemplar in exemplars.items()})

    def family(kind: Any, help: str, series: Any, unit: str = "", exemplars: Any = ()) -> Family:
        """A worker of an earlier release writes only the first three."""
        values = {tuple(map(tuple, labels)): typed(value) for labels, value in series}
        return Family(kind, help, values, unit, {tuple(map(tuple, labels)): tuple(it) for labels, it in exemplars})

    return {name: family(*fields) for name, fields in stored.items()}
