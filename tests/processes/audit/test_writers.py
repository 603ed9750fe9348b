"""No audit record is lost without a trace: among many processes, at a kill, or on a full disk."""

import contextlib
import fcntl
import hashlib
import json

from agent_otel import audit

from support.console import CONSOLE, ask, finish
from support.processes import wait_for

QUIET = {"OTEL_AGENT_STORE": "none"}


def digest(text):
    return f"sha256:{hashlib.sha256(text.encode()).hexdigest()}"


def test_four_processes_make_one_signed_chain_through_a_purge(programs, location, tmp_path):
    public_key = audit.keygen(tmp_path / "key")
    variables = {"OTEL_AGENT_AUDIT": location, "OTEL_AGENT_AUDIT_KEY": tmp_path / "key", **QUIET}
    with contextlib.ExitStack() as stack:
        processes = [stack.enter_context(programs.start(CONSOLE, **variables)) for _ in range(4)]
        for process in processes:
            print("[calls(5) or telemetry.flush(30) for _ in range(40)]", file=process.stdin, flush=True)
        wait_for(lambda: has_records(location))
        purged = audit.purge(location, all=True, key=tmp_path / "key")
        for process in processes:
            finish(process)
    found = audit.verify(location, public_key=public_key)
    assert (found.is_valid, found.records, found.purged, found.gaps) == (True, 801, purged, 0)


def has_records(location):
    with contextlib.suppress(audit.AuditError):
        return not audit.head(location).startswith("0:")


def test_forked_workers_repeat_nothing_of_their_parents(programs, location):
    source = """
        import multiprocessing, agent_otel as ao
        work = ao.tool("child")(lambda: None)
        with ao.agent("parent"):
            workers = [multiprocessing.get_context("fork").Process(target=work) for _ in range(3)]
            [worker.start() for worker in workers]
            [worker.join() for worker in workers]
    """
    programs.run(source, OTEL_AGENT_AUDIT=location, OTEL_AGENT_CORRELATION_ID="c", **QUIET)
    (run,) = audit.show("c", location)
    assert [(entry["name"], entry["status"]) for entry in run.entries] == [("parent", "ok"), *[("child", "ok")] * 3]
    assert audit.verify(location).is_valid


def test_a_run_that_is_killed_outright_has_left_its_start_and_its_calls(programs, location):
    source = """
        import time, agent_otel as ao
        with ao.agent("long"):
            ao.tool("first")(lambda: None)()
            ao.tool("stuck")(time.sleep)(600)
    """
    with programs.start(source, OTEL_AGENT_AUDIT=location, OTEL_AGENT_CORRELATION_ID="c", **QUIET):
        wait_for(lambda: has_records(location))
    (run,) = audit.show("c", location)
    assert [(it["name"], it.get("status")) for it in run.entries] == [("long", None), ("first", "ok"), ("stuck", None)]
    assert "unfinished" in programs.cli("audit", "show", run.id, location).stdout


def bodies(path, record_type):
    records = map(json.loads, path.read_text().splitlines())
    return [record["body"] for record in records if record["header"]["type"] == record_type]


def test_while_it_is_locked_records_wait_and_those_that_cannot_are_a_recorded_gap(programs, receiver, tmp_path):
    chain = tmp_path / "chain"
    variables = {"OTEL_AGENT_AUDIT": chain, "OTEL_AGENT_QUEUE_MAX_BYTES": 50_000, **receiver.variables}
    with programs.start(CONSOLE, **variables) as process:
        with chain.open("w") as held:
            fcntl.flock(held, fcntl.LOCK_EX)
            assert ask(process, "calls(200) or telemetry.flush(2.5)") == "False"
        ask(process, "telemetry.flush(30)")
        lines = finish(process)
    lost = sum(gap["records"] for gap in bodies(chain, "gap"))
    assert (len(bodies(chain, "run")) + lost, lost > 0, audit.verify(chain).is_valid) == (200, True, True)
    assert receiver.total("agent.otel.audit.writes.total", outcome="dropped") == lost
    assert receiver.total("agent.otel.audit.writes.total", outcome="failed") > 0
    assert any("is locked by another process" in line for line in lines)


def test_what_is_lost_at_exit_is_recorded_by_the_next_writer(programs, tmp_path):
    chain, source = tmp_path / "chain", "import agent_otel as ao; [ao.tool('t')(int)() for _ in range(3)]"
    chain.write_text("someone else's file\nwith no end")
    result = programs.run(source, OTEL_AGENT_AUDIT=chain, OTEL_AGENT_SHUTDOWN_TIMEOUT=1, **QUIET)
    assert ("audit_records: 3" in result.stderr, chain.read_text()) == (True, "someone else's file\nwith no end")
    with programs.start(CONSOLE, OTEL_AGENT_AUDIT=chain, **QUIET) as crashing:
        assert ask(crashing, "calls(1) or telemetry.flush(1)") == "False"
    chain.unlink()
    for _ in range(2):
        programs.run(source, OTEL_AGENT_AUDIT=chain, **QUIET)
    assert ([gap["records"] for gap in bodies(chain, "gap")], len(bodies(chain, "run"))) == ([3], 6)


def test_under_pressure_content_goes_and_records_stay(programs, tmp_path):
    chain = tmp_path / "chain"
    with programs.start(CONSOLE, OTEL_AGENT_AUDIT=chain, OTEL_AGENT_QUEUE_MAX_BYTES=2_000_000, **QUIET) as process:
        with chain.open("w") as held:
            fcntl.flock(held, fcntl.LOCK_EX)
            large_calls = "len([ao.tool('t')(lambda: 'word ' * 40_000)() for _ in range({})])".format
            ask(process, large_calls(3))  # over a quarter of the queue
            assert ask(process, "telemetry.flush(0.3)") == "False"  # by now the writer has them, and waits for the lock
            ask(process, large_calls(97))
        finish(process)
    entries = [body["entries"][0] for body in bodies(chain, "run")]
    found = [(entry.get("output_hash"), entry.get("content_omitted")) for entry in entries]
    assert found == [(digest("word " * 40_000), None)] * 3 + [(None, True)] * 97


def test_a_full_disk_leaves_no_half_record_and_repeats_none(programs, tmp_path):
    limit = "__import__('resource').setrlimit(1, ({}, -1))".format
    with programs.start(CONSOLE, OTEL_AGENT_AUDIT="chain", **QUIET) as process:
        ask(process, limit(3000))
        assert ask(process, "calls(20) or telemetry.flush(1)") == "False"
        ask(process, limit(-1))
        finish(process)
    found = audit.verify(tmp_path / "chain")
    assert (found.is_valid, found.records, found.gaps) == (True, 20, 0)
