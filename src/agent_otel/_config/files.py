"""Finds the user's config and data folders, by each system's convention, and creates private files."""

import os
import sys


def _folder(variable: str, linux_default: str) -> str:
    base = os.environ.get(variable, "")
    if not os.path.isabs(base):
        by_system = {"darwin": "~/Library/Application Support", "win32": os.environ.get("LOCALAPPDATA", "~")}
        base = os.path.expanduser(by_system.get(sys.platform, linux_default))
    return os.path.join(base, "agent-otel")


def default_config() -> str:
    return os.path.join(_folder("XDG_CONFIG_HOME", "~/.config"), "config.yaml")


def data_folder() -> str:
    return _folder("XDG_DATA_HOME", "~/.local/share")


def default_store() -> str:
    return os.path.join(data_folder(), "store.db")


def create_private(path: str) -> bool:
    """Create an empty file that only its owner can read. False if it exists already.

    An existing file is not opened: closing it would drop this process's locks on it.
    """
    os.makedirs(os.path.dirname(path), 0o700, exist_ok=True)
    try:
        os.close(os.open(path, os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o600))
    except FileExistsError:
        return False
    return True


def has_file_locks() -> bool:
    """Whether `fcntl` can be imported, which it cannot on Windows and in some sandboxes."""
    try:
        import fcntl
    except ImportError:
        return False
    return hasattr(fcntl, "flock")
