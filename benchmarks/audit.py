"""Verifies a signed chain of a million records, and one of a tenth of that, to show that memory does not grow.

python benchmarks/audit.py [RECORDS]
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from agent_otel import audit
from agent_otel._audit import keys, records
from agent_otel._audit.file_chain import FileChain

BATCH = 1000
ENTRY = {"type": "tool", "name": "search", "status": "ok", "input_hash": f"sha256:{'0' * 64}"}


def verify(*arguments: object) -> str:
    began = time.monotonic()
    command = [Path(sys.executable).with_name("agent-otel"), "audit", "verify", *arguments]
    _, status, usage = os.wait4(subprocess.Popen(command, stdout=subprocess.DEVNULL).pid, 0)
    if status:
        sys.exit("the chain did not verify")
    return f"{time.monotonic() - began:.0f} s, {usage.ru_maxrss / 1024:.0f} MiB"


def main(most: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        path, public_key = f"{folder}/chain", audit.keygen(f"{folder}/key")
        chain, sign, length = FileChain(path, 1), keys.signer(f"{folder}/key"), 0
        for wanted in (most // 10, most):
            while length < wanted:
                length = chain.append(
                    [records.draft("run", {"entries": [ENTRY] * 5}) for _ in range(BATCH)], sign
                ).sequence
            signed = f"; with signatures {verify(path, '--public-key', public_key)}" if wanted < most else ""
            print(f"{length:,} records: {verify(path)}{signed}", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 1_000_000)
