"""The pages on stores that are empty, old, long or changed."""

import shutil

import pytest

from in_process.dashboard.test_pages import PAGES
from support.dashboard import browsing
from support.postgres import sql
from support.processes import ROOT

TWO_TURNS = """
    import agent_otel as ao
    with ao.session("source"):
        for question in ("first", "second"):
            with ao.turn(question), ao.agent(question), ao.model("gpt-4o", provider="openai") as call:
                call.usage(input=100_000, output=0)
        ao.feedback("thumbs", "down", comment="outside any run")
"""


def test_the_empty_pages_command_fills_the_store_that_was_named(in_process, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with browsing("my runs.db") as visit:
        assert (
            visit("/runs").text("pre").startswith(f"OTEL_AGENT_STORE='{tmp_path}/my runs.db' opentelemetry-instrument")
        )
        assert not (tmp_path / "my runs.db").exists()
        in_process.run(TWO_TURNS, OTEL_AGENT_STORE=tmp_path / "my runs.db")
        assert visit("/").tile("Runs") == "2"


def test_the_default_store_needs_no_setting():
    with browsing(None) as visit:
        assert visit("/").text("pre") == "opentelemetry-instrument python your_agent.py"


def test_a_store_of_format_1_is_read_as_it_is(tmp_path):
    location = shutil.copy(ROOT / "tests" / "fixtures" / "store-format-1.db", tmp_path)
    with browsing(location) as visit:
        for path in PAGES:
            visit(path)
        assert "LookupError" in visit("/runs?status=error").follow("", "a.subject").text(".failure")
    assert sql(location, "PRAGMA user_version") == [(1,)]


def test_a_store_that_cannot_be_read_says_why(tmp_path):
    (tmp_path / "notes.txt").write_text("This is no database, but it is long enough to be taken for one." * 9)
    with browsing(str(tmp_path / "notes.txt")) as visit:
        assert "not a database" in visit("/", 503).text()


def test_a_fork_shows_what_it_shares_though_its_source_was_rewound(written, location):
    store = written(TWO_TURNS, OTEL_AGENT_CAPTURE="all")
    store.fork_session("source", new_id="fork")
    store.rewind_session("source", store.get_session_detail("source").turns[0].ended_at)
    with browsing(location) as visit:
        fork = visit("/session?id=fork")
        assert fork.texts(".from-user .prose") == ["first", "second"]
        assert "outside any run" in fork.text()
        assert fork.follow("source", ".facts a").texts(".from-user .prose") == ["first"]
        hidden_in_source = fork.follow("second", "a.summary").follow("gpt-4o", ".node")
        assert hidden_in_source.figures(".heading")["Cost"] == "$0.2500"


def test_work_whose_process_has_gone_is_abandoned_and_not_live(written, location):
    written(TWO_TURNS)
    for table in ("entries", "runs"):
        sql(location, f"UPDATE agent_otel_{table} SET status = NULL, end_us = NULL, process_id = 'gone'")
    with browsing(location) as visit:
        assert visit("/runs/live").text(".count") == "0 running"
        run = visit("/runs?status=abandoned").follow("first")
        assert run.figures(".heading")["Duration"] == "\N{EN DASH}"
        assert run.follow("source", ".facts a").tile("Duration").endswith("s+")
        assert "Runs that have not ended are left out" in visit("/runs/compare").text()


def test_a_failed_model_call_shows_its_retries_and_is_found_by_its_model(written, location):
    written("""
        import contextlib
        from opentelemetry import trace
        attributes = {"gen_ai.operation.name": "chat", "gen_ai.request.model": "gpt-4o", "http.request.resend_count": 2}
        tracer = trace.get_tracer("test")
        with contextlib.suppress(OSError), tracer.start_as_current_span("chat", attributes=attributes):
            raise OSError("no route")
    """)
    with browsing(location) as visit:
        overview = visit("/?model=gpt-4o")
        assert "Errors 1 in this model's calls" in overview.texts(".tile")
        figures = overview.follow("Errors").follow("gpt-4o", "a.subject").figures("#selection .figures")
        assert (figures["Retries"], figures["Tokens in"]) == ("2", "\N{EN DASH}")


@pytest.fixture
def short_pages(monkeypatch):
    monkeypatch.setattr("agent_otel._dashboard.run_page._ROWS", 10)
    monkeypatch.setattr("agent_otel._dashboard.session_page._ITEMS", 10)


def test_every_page_of_a_long_session_and_a_late_failure_can_be_reached(written, location, short_pages):
    written("""
        import contextlib, agent_otel as ao
        with ao.session("long"):
            for number in range(52):
                with ao.agent(f"run {number}"):
                    pass
            with contextlib.suppress(OSError), ao.agent("crawl"):
                for number in range(25):
                    with ao.tool(f"page {number}"):
                        pass
                with ao.tool("save"):
                    raise OSError("disk full")
    """)
    with browsing(location) as visit:
        assert visit("/runs").follow("Next").texts(".subject b") == ["run 2", "run 1", "run 0"]
        session = visit("/session?id=long")
        assert session.follow("Last").texts(".summary b") == ["run 50", "run 51", "crawl"]
        run = session.follow("disk full")
        assert run.text(".is-selected bdi") == "save"
        first = run.follow("First", ".pager a")
        assert (first.texts(".node bdi")[:2], first.text("#selection h2")) == (["crawl", "page 0"], "save")
