"""Tells a thread of ours of SIGTERM at once, whatever the main thread is doing.

Python's C handler writes each signal's number to the wakeup descriptor. There is only one, and event loops need it, so
we hold it only while nobody else does. `faulthandler` is no substitute: it crashes on a frame that is being torn down.
"""

import contextlib
import functools
import os
import signal
import socket
import struct
import sys
import weakref
from collections.abc import Callable
from typing import Any

from agent_otel._runtime.threads import halt_if_inherited, import_ahead, start_thread

_HIGH_DESCRIPTOR = 700
_NO_DESCRIPTOR = -1
_CREDENTIALS = struct.Struct("iII")  # pid, uid, gid
_RING = bytes([signal.SIGTERM])


def _inode(descriptor: int) -> int | None:
    try:
        return os.fstat(descriptor).st_ino
    except OSError:
        return None


class _End:
    """One end of our socket pair. A daemon closes descriptors that are not its own, and its files then reuse them."""

    def __init__(self, original: socket.socket) -> None:
        import fcntl

        is_blocking = original.getblocking()
        with original:
            try:
                self.descriptor = fcntl.fcntl(original, fcntl.F_DUPFD_CLOEXEC, _HIGH_DESCRIPTOR)
            except OSError:
                self.descriptor = os.dup(original.fileno())
        self.socket = socket.socket(fileno=self.descriptor)
        self.socket.setblocking(is_blocking)
        self._inode = _inode(self.descriptor)
        weakref.finalize(self, self.socket.detach)  # never closed unchecked

    def is_intact(self) -> bool:
        return _inode(self.descriptor) == self._inode

    def close(self) -> None:
        if self.is_intact():
            self.socket.close()


class Bell:
    """Its methods are for the main thread."""

    def __init__(self, on_ring: Callable[[], None]) -> None:
        self._on_ring, self._set_wakeup = on_ring, signal.set_wakeup_fd
        self._is_wanted = self._is_attached = False
        self._theirs = _NO_DESCRIPTOR  # as last seen: Python cannot be asked, only told
        self._parents_inode: int | None = None
        import_ahead("ctypes")
        self._listen()
        self._stay_out_of_sight()

    def ring(self) -> bool:
        """False if nobody can hear it."""
        if not self._is_intact():
            return False
        with contextlib.suppress(OSError):
            os.write(self._bell.descriptor, _RING)
        return True

    def attach(self) -> None:
        self._is_wanted = sys.platform == "linux"  # where we can tell our signal from a child's
        if self._is_wanted and self._theirs == _NO_DESCRIPTOR and self._is_intact():
            self._replace_ours(self._bell.descriptor)

    def detach(self) -> None:
        self._is_wanted = False
        if self._is_attached:
            self._replace_ours(_NO_DESCRIPTOR)

    def start_in_child(self) -> None:
        self._replace_ours(_NO_DESCRIPTOR)
        self._parents_inode = _inode(self._theirs)
        self._ear.close()
        self._bell.close()
        self._listen()

    def leave_parents_loop(self) -> None:
        """Through an inherited descriptor, the parent's event loop would take our SIGTERM for its own."""
        if self._parents_inode is not None and self._parents_inode == _inode(self._theirs):
            self._replace_ours(_NO_DESCRIPTOR, or_else=self._theirs)

    def _is_intact(self) -> bool:
        return self._bell.is_intact() and self._ear.is_intact()

    def _is_ours(self, descriptor: int) -> bool:
        return descriptor == self._bell.descriptor and (self._is_attached or self._bell.is_intact())

    def _replace_ours(self, descriptor: int, or_else: int = _NO_DESCRIPTOR) -> None:
        previous = self._set_wakeup(descriptor, warn_on_full_buffer=False)
        was_free = previous in (_NO_DESCRIPTOR, or_else) or self._is_ours(previous)
        self._is_attached, self._theirs = descriptor != _NO_DESCRIPTOR, _NO_DESCRIPTOR
        if not was_free:  # set before us, or past our wrapper
            with contextlib.suppress(OSError, ValueError):  # and closed since
                self._set_wakeup(previous, warn_on_full_buffer=False)
                self._is_attached, self._theirs = False, previous

    def _stay_out_of_sight(self) -> None:
        """trio warns if it finds a descriptor, and others would put ours back after we have let go."""

        @functools.wraps(self._set_wakeup)
        def set_wakeup(descriptor: int, /, **options: Any) -> int:
            previous = self._set_wakeup(descriptor, **options)
            was_ours = self._is_ours(previous)
            self._is_attached, self._theirs = False, descriptor
            if self._is_wanted:
                self.attach()
            return _NO_DESCRIPTOR if was_ours else previous

        signal.set_wakeup_fd = set_wakeup

    def _listen(self) -> None:
        ear, bell = socket.socketpair(socket.AF_UNIX, socket.SOCK_STREAM)
        bell.setblocking(False)
        ear.setblocking(True)
        if sys.platform == "linux":
            ear.setsockopt(socket.SOL_SOCKET, socket.SO_PASSCRED, True)
        self._ear, self._bell = _End(ear), _End(bell)
        start_thread("sigterm", functools.partial(self._wait, self._ear), is_endless=True)

    def _wait(self, ear: _End) -> None:
        pid = os.getpid()
        with contextlib.suppress(OSError):
            while ear.is_intact():
                number, senders, *_ = ear.socket.recvmsg(1, socket.CMSG_SPACE(_CREDENTIALS.size))
                if not number:
                    break
                if number == _RING and all(_CREDENTIALS.unpack(data)[0] == pid for *_, data in senders):
                    self._on_ring()
        halt_if_inherited()
        self._detach_from_this_thread()

    def _detach_from_this_thread(self) -> None:
        """A daemon has closed our descriptors. Python must not write to whatever gets their numbers next."""

        def detach(_: object) -> int:
            self.detach()
            return 0

        with contextlib.suppress(ImportError, AttributeError):
            import ctypes

            self._pending_call = ctypes.PYFUNCTYPE(ctypes.c_int, ctypes.c_void_p)(detach)  # must outlive this thread
            ctypes.pythonapi.Py_AddPendingCall(self._pending_call, None)
