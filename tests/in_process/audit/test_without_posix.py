"""A system without `fcntl` or `os.pread`, such as Windows."""

import os
import sys

import pytest

import agent_otel
from agent_otel import audit

from support.chains import fill
from support.stores import calls_in


@pytest.mark.parametrize("missing", ["fcntl", "pread", "pwrite"])
def test_a_chain_in_a_file_is_refused_and_the_store_works(in_process, tmp_path, monkeypatch, missing):
    fill(tmp_path / "old", [1])
    if missing == "fcntl":
        monkeypatch.setitem(sys.modules, "fcntl", None)
    else:
        monkeypatch.delattr(os, missing)
    with pytest.raises(ValueError, match=r"OTEL_AGENT_AUDIT is not valid: .*POSIX.*use PostgreSQL"):
        agent_otel.configure(audit=tmp_path / "chain")
    with pytest.raises(audit.AuditError, match="POSIX"):
        audit.verify(tmp_path / "old")
    result = in_process.run(
        "import agent_otel\nagent_otel.tool(abs)(1)", OTEL_AGENT_AUDIT="chain", OTEL_AGENT_STORE="s"
    )
    assert "OTEL_AGENT_AUDIT is not valid" in result.stderr
    assert calls_in(tmp_path / "s") == 1
