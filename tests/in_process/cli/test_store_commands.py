"""The commands on the store, and the tools for agents."""

import contextlib
import errno
import io
import json
import re
import shutil
from unittest import mock

import pytest
import rdflib

from agent_otel._cli.app import app
from agent_otel.store import StoreError, open_store, trace_query, trace_session_fork, trace_session_rewind

from support.processes import ROOT

LISTS = ["runs", "sessions", "show", "events", "stats", "tools", "slow", "errors", "cost", "export"]


@pytest.fixture
def store(tmp_path):
    return str(shutil.copy(ROOT / "tests" / "fixtures" / "store-format-1.db", tmp_path))


@pytest.fixture
def cli(in_process, store):
    return lambda *arguments, **options: in_process.cli(*arguments, "--store", store, **options)


@pytest.mark.parametrize("command", LISTS)
def test_stored_text_stays_text_in_every_format(cli, command):
    terminal, as_json, markdown = (cli(command, "--format", name).stdout for name in ("terminal", "json", "markdown"))
    assert all(line.isprintable() for line in (terminal + as_json).split("\n"))
    assert [json.loads(line) for line in as_json.splitlines()] if command == "export" else json.loads(as_json)
    assert not re.search(r"(?<!\\)(<b>|\*x|\[a)|\x1b", markdown)
    rows = [line for line in markdown.splitlines() if line.startswith("|")]
    assert len({len(re.findall(r"(?<!\\)\|", row)) for row in rows}) == 1


def test_stats_as_json(cli):
    (stats,) = json.loads(
        cli("stats", "--format", "json", "--agent", "back", "--label", "plan=pro", "--since", "2026-03-08").stdout
    )
    assert stats.pop("avg_tool_duration_ms") > 0
    counts = {"total_events": 3, "tool_calls": 1, "llm_calls": 0, "decisions": 1, "delegations": 0, "errors": 1}
    assert stats == {"agent": "back", "avg_llm_duration_ms": None, **counts}


def test_from_an_error_to_its_explanation_then_fork_rewind_and_prune(cli):
    latest = json.loads(cli("errors", "--agent", "back", "--format", "json").stdout)[0]["last_event_id"]
    assert re.search("who answers.*which order.*LookupError", cli("explain", latest[:6]).stdout, re.DOTALL)
    assert cli("fork", "fir", "--at", latest, "--new-id", "again").stdout == "Forked first as again\n"
    assert json.loads(cli("rewind", "first", "--to", latest, "--format", "json").stdout)["turn_count"] == 1
    assert cli("prune", "--older-than", "now", input="n\n", check=False).returncode == 1
    assert cli("prune", "--older-than", "0s", input="y\n").stdout == "Deleted 4 sessions\n"
    assert cli("sessions").stdout == "Nothing found.\n"


def test_no_description_is_cut_short(in_process):
    for group in ((), ("audit",)):
        assert "..." not in in_process.cli(*group, "--help", COLUMNS=80).stdout.partition("Commands:")[2]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["show", "--store", "missing.db"], "missing.db. Run a program"),
        (["fork", "x", "--store", "missing.db"], "no store at"),
        (["events", "--store", "mysql://u:hunter2@127.0.0.1/x"], "postgresql://"),
        (["events", "--store", "{store}", "--since", "soon"], "'soon' is no time"),
        (["events", "--store", "{store}", "--label", "plan=free", "--label", "plan=pro"], "plan twice"),
        (["export", "--store", "{store}", "-o", "{store}"], "the store itself"),
    ],
)
def test_a_mistake_is_one_line(in_process, store, arguments, cause):
    result = in_process.cli(*(argument.format(store=store) for argument in arguments), check=False)
    (line,) = result.stderr.splitlines()
    assert (result.returncode, cause in line, "hunter2" in line, (in_process.folder / "missing.db").exists()) == (
        1,
        True,
        False,
        False,
    )


def test_turtle_reads_back_and_sparql_walks_the_causes(cli, store):
    graph = rdflib.Graph().parse(data=cli("export", "--format", "turtle").stdout, format="turtle")
    query = """PREFIX ao: <urn:agent-otel:> SELECT DISTINCT ?name WHERE {
        ?error ao:type "error" ; ao:agent "back" ; ao:cause+ ?cause . ?cause ao:type "decision" ; ao:name ?name }"""
    assert {str(name) for (name,) in graph.query(query)} == {"who answers", "which order"}
    with open_store(store) as source:
        assert rdflib.Literal(source.events(type="refusal")[0].name) in graph.objects()


def test_a_tools_reply_is_bounded(in_process, tmp_path, monkeypatch):
    source = "import agent_otel as ao\nfor _ in range(200): ao.tool(len)([['x' * 900] * 8] * 8)"
    in_process.run(source, OTEL_AGENT_STORE=tmp_path / "big.db")
    monkeypatch.setenv("OTEL_AGENT_STORE", str(tmp_path / "big.db"))
    reply = trace_query(limit=10**6)
    assert (len(json.dumps(reply)) < 17_000, reply["truncated"], len(reply["events"]) > 5) == (True, True, True)


@pytest.mark.parametrize("tool", [trace_session_fork, trace_session_rewind])
def test_a_tool_that_writes_makes_no_store_at_a_mistyped_path(tmp_path, monkeypatch, tool):
    monkeypatch.setenv("OTEL_AGENT_STORE", str(tmp_path / "missing.db"))
    with pytest.raises(StoreError, match="no store at"):
        tool("first", "now")
    assert not (tmp_path / "missing.db").exists()


def failing_with(error):
    return mock.patch("agent_otel._cli.export.open", side_effect=error, create=True)


@pytest.mark.parametrize(
    ("fault", "output", "message"),
    [
        (contextlib.redirect_stdout(io.StringIO()), [], "to standard output: it has no file descriptor; use --output"),
        (contextlib.redirect_stdout(None), [], "to standard output: it has no file descriptor; use --output"),
        (failing_with(OSError(errno.ENOSPC, "No space left")), [], "to standard output: No space left"),
        (failing_with(OSError("the share went away")), ["-o", "out"], "out: the share went away"),
        (failing_with(TimeoutError()), ["-o", "out"], "out: TimeoutError"),
        (contextlib.nullcontext(), ["-o", "."], ".: Is a directory"),
    ],
)
def test_an_export_that_cannot_be_written_says_where_and_why(store, capfd, fault, output, message):
    with fault, pytest.raises(SystemExit, match="1"):
        app(["export", "--store", store, *output])
    assert capfd.readouterr().err == f"agent-otel: cannot write {message}\n"
