"""Verifying, tampering with, and purging a chain."""

import contextlib
import hashlib
import json
import os
import random
import shutil
import time
from pathlib import Path

import psycopg
import pytest

from agent_otel import audit
from agent_otel._audit import json_lines, records
from agent_otel._audit.chain import chain_at
from agent_otel._config.settings import Settings

from support.chains import fill, trace_id
from support.processes import ROOT

FIXTURE = ROOT / "tests" / "fixtures" / "audit-format-1.jsonl"


@contextlib.contextmanager
def editing(location):
    """The records as a list, which is stored again afterwards."""
    with contextlib.closing(chain_at(location, Settings())) as chain, chain.reading() as snapshot:
        found = list(snapshot.records())
    yield found
    if "://" not in location:
        Path(location).write_text("".join(map(json_lines.to_line, found)))
        return
    with psycopg.connect(location) as connection:
        connection.execute("DELETE FROM agent_otel_audit")
        for row in enumerate(found, 1):
            connection.execute("INSERT INTO agent_otel_audit VALUES (%s, %s, %s, %s, %s)", (row[0], *row[1]))


def rehashed(record, body):
    header = record.header.replace(records.sha256(record.body), records.sha256(body))
    return record._replace(header=header, hash=records.sha256(header), body=body)


TAMPERING = {
    "body": (lambda it: [it[0]._replace(body=it[0].body.replace("Ada", "Eve")), it[1]], 3, "body was edited"),
    "spacing": (lambda it: [it[0]._replace(body=it[0].body.replace(":", ": ")), it[1]], 3, "body was edited"),
    "header": (lambda it: [it[0]._replace(header=it[0].header.replace('"20', '"19')), it[1]], 3, "header was edited"),
    "rehashed": (lambda it: [rehashed(it[0], "{}"), it[1]], 4, "does not follow"),
    "removal": (lambda it: it[1:], 3, "removed or moved"),
    "swap": (lambda it: it[::-1], 3, "removed or moved"),
    "repeat": (lambda it: [it[0], *it], 4, "removed or moved"),
    "silent purge": (lambda it: [it[0]._replace(body=None), it[1]], 3, "no purge of it is recorded"),
    "junk": (lambda it: [it[0]._replace(header="{}", hash=records.sha256("{}")), it[1]], 3, "not an audit record"),
}


@pytest.mark.parametrize(("change", "place", "problem"), TAMPERING.values(), ids=TAMPERING)
def test_tampering_is_named(location, change, place, problem):
    fill(location, range(1, 7))
    assert audit.purge(location, trace_id=trace_id(1)) == 1  # which excuses no other record
    assert audit.verify(location).is_valid
    with editing(location) as found:
        found[2:4] = change(found[2:4])
    result = audit.verify(location)
    assert (result.is_valid, result.bad_record, problem in result.problem) == (False, place, True)
    with pytest.raises(audit.AuditError, match="nothing is purged"):  # which would hide it
        audit.purge(location, all=True)


def test_show_replays_no_edited_record(location):
    fill(location, [0xAB])
    assert len(audit.show(trace_id(0xAB).upper(), location)) == 1
    with editing(location) as found:
        found[0] = rehashed(found[0], found[0].body.replace("Ada", "Eve"))._replace(hash=found[0].hash)
    with pytest.raises(audit.AuditError, match="header was edited"):
        audit.show("c171", location)


def test_no_mistake_with_a_key_spoils_a_signed_chain(location, tmp_path):
    public_key, _ = audit.keygen(tmp_path / "key"), audit.keygen(tmp_path / "other")
    fill(location, [1], tmp_path / "key")
    for mistake in (lambda: fill(location, [2]), lambda: audit.purge(location, all=True, key=tmp_path / "other")):
        with pytest.raises(audit.AuditError, match="the chain is signed"):
            mistake()
    assert audit.verify(location, public_key=public_key).is_valid


def test_any_changed_byte_is_found(tmp_path):
    chain, public_key, dice = tmp_path / "chain", audit.keygen(tmp_path / "key"), random.Random(8)
    head = fill(chain, range(4), tmp_path / "key")
    whole = chain.read_bytes()
    for offset in dice.sample(range(len(whole) - 1), 300):
        chain.write_bytes(whole[:offset] + bytes([whole[offset] ^ 16]) + whole[offset + 1 :])
        assert audit.verify(chain, head=head, public_key=public_key).bad_record == whole[:offset].count(b"\n") + 1


def test_a_cut_tail_needs_the_head(in_process, location):
    fill(location, range(5))
    head = in_process.cli("audit", "head", location).stdout
    fill(location, range(2))
    assert in_process.cli("audit", "verify", "--head", head, OTEL_AGENT_AUDIT=location).stdout.startswith("Valid: 7 ")
    with editing(location) as found:
        del found[3:]
    assert audit.verify(location).is_valid
    result = in_process.cli("audit", "verify", location, "--head", head, check=False)
    assert (result.returncode, result.stdout.split(",")[0]) == (1, "Record 4 is bad: it is missing: the tail was cut")
    fill(location, range(3))
    assert audit.verify(location, head=head).bad_record == 5


@pytest.mark.parametrize("their_key", [None, "theirs"])
def test_a_rebuilt_chain_needs_the_public_key(in_process, location, tmp_path, their_key):
    in_process.cli("audit", "keygen", "ours")
    audit.keygen(tmp_path / "theirs")
    fill(location, range(3), their_key and tmp_path / their_key)
    fill(location, range(1), tmp_path / "ours")  # an honest writer on top vouches for nothing beneath
    assert audit.verify(location).is_valid
    result = in_process.cli("audit", "verify", location, "--public-key", "ours.pub", "--format", "json", check=False)
    assert (result.returncode, json.loads(result.stdout)["bad_record"]) == (1, 1)
    assert audit.verify(location, public_key=[tmp_path / "ours.pub", tmp_path / "theirs.pub"]).is_valid == bool(
        their_key
    )


def test_keygen_overwrites_nothing_and_keeps_the_key_private(in_process, tmp_path):
    assert "BEGIN" not in in_process.cli("audit", "keygen").stdout
    before = (tmp_path / "audit.key").read_text()
    assert "exists already" in in_process.cli("audit", "keygen", check=False).stderr
    assert ((tmp_path / "audit.key").read_text(), (tmp_path / "audit.key").stat().st_mode & 0o777) == (before, 0o600)


def test_a_half_written_line_is_called_that_and_the_next_writer_recovers(in_process, tmp_path):
    chain = tmp_path / "chain"
    fill(chain, range(2))
    first, second = chain.read_bytes().splitlines(keepends=True)
    for start, rest in [
        *((first, second[:n]) for n in (1, 9, 200, len(second) - 2)),
        (b"", first[:50]),
        (first, b"\0"),
    ]:
        chain.write_bytes(start + rest)
        assert (audit.verify(chain).is_valid, audit.verify(chain).half_written_bytes) == (True, len(rest))
        fill(chain, [7])
        found = audit.verify(chain)
        assert (found.is_valid, found.records, found.gaps, found.half_written_bytes) == (True, 2 + bool(start), 1, 0)
    chain.write_bytes(first + second[:99])
    assert "half-written" in in_process.cli("audit", "verify", chain).stdout


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("ending", ["\r\n", "", "\n\n"])
def test_a_chain_as_an_editor_saves_it(tmp_path, encoding, ending):
    chain, public_key = tmp_path / "chain", Path(audit.keygen(tmp_path / "key"))
    head = fill(chain, range(3), tmp_path / "key")
    for path in (chain, public_key, tmp_path / "key"):
        path.write_bytes((path.read_text().rstrip().replace("\n", "\r\n") + ending).encode(encoding))
    assert (audit.verify(chain, head=head, public_key=public_key).is_valid, audit.head(chain)) == (True, head)
    with pytest.raises(audit.AuditError, match="UTF-16") if encoding == "utf-16" else contextlib.nullcontext():
        head = fill(chain, [9], tmp_path / "key")
    assert audit.verify(chain, public_key=public_key).head == head


def test_purges_drop_names_are_recorded_and_leave_a_valid_chain(in_process, location, monkeypatch, tmp_path):
    public_key, key, now = audit.keygen(tmp_path / "key"), tmp_path / "key", time.time_ns()
    with monkeypatch.context() as patch:
        patch.setattr(time, "time_ns", lambda: now - 40 * 86_400 * 10**9)
        fill(location, [1, 2], key)
    head = fill(location, [3, 4, 4, 5], key)

    def purge(*options, **more):
        return in_process.cli("audit", "purge", location, *options, check=False, OTEL_AGENT_AUDIT_KEY=key, **more)

    def names_left():
        with editing(location) as found:
            return [n for n in range(1, 7) if f"Ada{n}" in str(found) or f'"c{n}"' in str(found)]

    assert "must be too" in in_process.cli("audit", "purge", location, "--all", "--yes", check=False).stderr
    assert "exactly one" in purge("--all", "--trace-id", trace_id(1)).stderr
    refused = purge("--all", input="n\n")
    assert (refused.returncode, "6 records" in refused.stderr, names_left()) == (1, True, [1, 2, 3, 4, 5])
    assert (purge("--older-than-days", 30, input="y\n").stdout, names_left()) == ("Purged 2 records\n", [3, 4, 5])
    assert (purge("--trace-id", trace_id(4), "--yes").stdout, names_left()) == ("Purged 2 records\n", [3, 5])
    assert [(run.purged, run.entries) for run in audit.show(trace_id(4), location)] == [(1, ())] * 2
    assert (audit.purge(location, all=True, key=key), audit.purge(location, all=True, key=key)) == (2, 0)
    fill(location, [6], key)
    found = audit.verify(location, head=head, public_key=public_key)
    assert (found.is_valid, found.records, found.purged, names_left()) == (True, 10, 6, [6])
    with editing(location) as found:
        found[-1] = found[-1]._replace(body=None)  # a purge covers only what came before it
    assert audit.verify(location).bad_record == 10


def test_stored_text_stays_text(in_process, tmp_path):
    source = "import agent_otel as ao; ao.tool('\\x1b[2J<b>')(int)()"
    in_process.run(source, OTEL_AGENT_AUDIT="chain", OTEL_AGENT_CORRELATION_ID='é"\x1b')
    assert "\\x1b[2J<b>" in in_process.cli("audit", "show", 'é"\x1b', "chain").stdout
    assert "\\<b\\>" in in_process.cli("audit", "show", 'é"\x1b', "chain", "--format", "markdown").stdout


def test_a_missing_or_newer_chain_is_refused_and_untouched(in_process, location):
    for command in (["verify"], ["head"], ["show", "x"], ["purge", "--all", "--yes"]):
        result = in_process.cli("audit", *command, location, check=False)
        assert (result.returncode, len(result.stderr.splitlines()), os.path.exists(location)) == (1, 1, False)
    fill(location, [1])
    with editing(location) as found:
        header = found[0].header.replace('"format":1', '"format":2')
        found[0] = found[0]._replace(header=header, hash=records.sha256(header))
    for attempt in (audit.verify, lambda it: fill(it, [2]), lambda it: audit.purge(it, all=True)):
        with pytest.raises(audit.AuditError, match="has format 2"):
            attempt(location)


def test_a_chain_of_format_1_opens_whole_and_can_be_added_to(tmp_path):
    found = audit.verify(FIXTURE, public_key=FIXTURE.with_suffix(".pub"))
    assert (found.is_valid, found.records, found.purged, found.gaps) == (True, 8, 1, 1)
    refused = audit.show("fixture", FIXTURE)[-1]
    assert [entry["type"] for entry in refused.entries] == ["agent", "processor", "refusal"]
    audit.keygen(tmp_path / "key")
    assert fill(shutil.copy(FIXTURE, tmp_path), [1], tmp_path / "key").startswith("9:")


def test_the_documented_format_is_enough_to_check_a_chain():
    previous = "0" * 64
    for line in FIXTURE.read_text().splitlines():
        record = json.loads(line)
        header, body = line[len('{"header":') : line.index(',"hash":')], line[line.index(',"body":') + 8 : -1]
        assert (record["header"]["previous"], record["hash"]) == (previous, hashlib.sha256(header.encode()).hexdigest())
        assert (
            body == "null" or record["header"]["body_digest"] == f"sha256:{hashlib.sha256(body.encode()).hexdigest()}"
        )
        previous = record["hash"]
