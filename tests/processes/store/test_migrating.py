"""Real processes that migrate a store of format 1: several at once, and one that is killed midway."""

import contextlib

from agent_otel.store import open_store

from in_process.store.test_migration import NEWEST, answers, format_of, old_writer  # noqa: F401
from support.conversations import check_text_index

STALLS = """
import time
from agent_otel._store import summaries
from agent_otel.store import open_store

summaries.fill = lambda connection: print("midway", flush=True) or time.sleep(60)
open_store()
"""
WRITES = """
import agent_otel as ao
with ao.tool("new"):
    pass
assert ao.configure().flush(60)
"""


def test_a_killed_migration_changes_nothing_and_the_next_writers_finish_it(old_writer, location, programs):  # noqa: F811
    with open_store(location, read_only=True) as store:
        before = answers(store)
    with programs.start(STALLS, instrument=False, OTEL_AGENT_STORE=location) as stalled:
        assert stalled.stdout.readline() == "midway\n"
    with open_store(location, read_only=True) as store:
        assert (format_of(location), answers(store)) == (1, before)
    with contextlib.ExitStack() as stack:
        writers = [stack.enter_context(programs.start(WRITES, OTEL_AGENT_STORE=location)) for _ in range(3)]
        assert [writer.wait(90) for writer in writers] == [0] * 3
    with open_store(location, read_only=True) as store:
        assert (format_of(location), len(store.list_runs(tool="new"))) == (NEWEST, 3)
        assert store.list_sessions(offset=3) == before[0]
    check_text_index(location)
