"""The audit commands on a terminal."""

import os
import pty
import subprocess

from support.chains import fill


def test_a_terminal_gets_a_progress_bar(programs, tmp_path):
    fill(tmp_path / "chain", range(2500))
    ours, theirs = pty.openpty()
    subprocess.run([programs.bin / "agent-otel", "audit", "verify", tmp_path / "chain"], stderr=theirs, check=True)
    shown = os.read(ours, 10_000).decode()
    os.close(ours), os.close(theirs)
    assert ("Verifying" in shown, "100%" in shown) == (True, True)
