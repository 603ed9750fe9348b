"""Audit chains that a test fills by itself."""

import contextlib

from agent_otel._audit import keys, records
from agent_otel._audit.chain import chain_at
from agent_otel._config.settings import Settings


def trace_id(number):
    return f"{number:032x}"


def fill(location, numbers, key=None):
    drafts = [
        records.draft("run", {"correlation_id": f"c{n}", "entries": [{"name": f"Ada{n}"}]}, None, trace_id(n))
        for n in numbers
    ]
    with contextlib.closing(chain_at(str(location), Settings())) as chain:
        return str(chain.append(drafts, key and keys.signer(str(key))))
