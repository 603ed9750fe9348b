"""One suite for SQLite and PostgreSQL: what is kept, and the answers from it."""

import dataclasses
import json
import random
import shutil
import time
from pathlib import Path

import pytest

from agent_otel._store.browsing import choices
from agent_otel._store.timeline import timeline
from agent_otel.store import StoreError, open_store

from support.in_process import InProcess
from support.processes import ROOT

FIXTURES = ROOT / "tests" / "fixtures"
PRICES = """
models:
  gpt-4o-mini: {input: 1, output: 2}
  house-model: {input: 1, output: 1, tiers: [{above: 200000, input: 3}]}
"""


def write_story(folder, location):
    InProcess(folder).run(FIXTURES / "story.py", OTEL_AGENT_STORE=location, OTEL_TRACES_SAMPLER="always_off")
    return location


@pytest.fixture(scope="module", params=["new", "store-format-1.db", "store-format-2.db", "store-format-3.db"])
def story_location(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("story")
    if request.param != "new":  # written by a release; every later one must open it whole
        return shutil.copy(FIXTURES / request.param, folder)
    return write_story(folder, folder / "store.db")


@pytest.fixture
def story(story_location):
    with open_store(story_location) as store:
        yield store


def test_sessions(story):
    unnamed, second, first = story.list_sessions()
    described = (first.id, first.team, first.project, first.profile, first.model, first.labels, first.metadata)
    assert described == ("first", "blue", "shop", "fast", "gpt-4o-mini", {"plan": "pro"}, {"n": 1})
    assert (first.input_tokens, first.output_tokens, first.reasoning_tokens, first.cache_read_tokens) == (
        301_000,
        210,
        50,
        600,
    )
    assert (first.turn_count, first.tool_calls, first.llm_calls, first.unpriced_requests) == (2, 3, 2, 1)
    assert (first.status, second.status, first.started_at < first.ended_at <= second.started_at) == (
        "ok",
        "error",
        True,
    )
    assert unnamed.id == story.get_session_detail(unnamed.id[:8]).operations[0].id


def test_a_sessions_detail(story):
    detail = story.get_session_detail("fir")
    turns = [(it.index, it.input, it.input_tokens, it.tool_calls) for it in detail.turns]
    assert turns == [(0, "Where is it?", 1000, 1), (1, "And now?", 300_000, 2)]
    model, tool = (next(it for it in detail.operations if it.kind == kind) for kind in ("model", "tool"))
    assert model.usage == {"input_text": 400, "input_cache_read": 600, "output_text": 150, "output_reasoning": 50}
    assert (tool.arguments, tool.result, tool.status) == ({"order": 101, "api_key": "[REDACTED]"}, None, "error")
    assert (detail.is_complete, story.get_session_detail("first", limit=3).is_complete) == (True, False)


@pytest.mark.parametrize(
    ("filters", "sessions", "tool_calls"),
    [
        ({"team": "red"}, ["second"], 1),
        ({"project": "shop", "profile": "fast"}, ["first"], 3),
        ({"label": "plan=pro"}, ["first"], 3),
        ({"label": {"plan": "free"}}, [], 0),
        ({"agent": "back"}, ["first"], 1),
        ({"status": "error"}, ["second"], 3),
        ({"session": "sec"}, ["second"], 1),
        ({"until": "2001-01-01"}, [], 0),
        ({"since": "2999-01-01T00:00:00Z"}, [], 0),
        ({"team": "' OR 1 = 1 --"}, [], 0),
    ],
)
def test_filters(story, filters, sessions, tool_calls):
    assert [session.id for session in story.list_sessions(**filters)] == sessions
    assert (
        len(story.events(type="tool_call", **filters))
        == sum(it.calls for it in story.get_tool_stats(**filters))
        == tool_calls
    )


def test_statistics(story):
    front, back, _ = story.aggregate_stats()
    assert dataclasses.astuple(front)[:7] == ("front", 10, 3, 3, 1, 1, 2)
    assert (dataclasses.astuple(back)[:7], back.avg_llm_duration_ms) == (("back", 3, 1, 0, 1, 0, 1), None)
    fetch = story.get_tool_stats()[0]
    assert (fetch.tool, fetch.calls, fetch.errors, fetch.success_rate) == ("fetch", 4, 3, 0.25)
    slowest = next(it for it in story.find_slow_ops(type="tool_call") if it.name == "fetch")
    assert 2 <= fetch.avg_duration_ms <= fetch.max_duration_ms == slowest.duration_ms
    assert story.find_slow_ops(10**9) == []


def test_errors_are_grouped_with_ids_and_numbers_folded(story):
    groups = [(it.message, it.error_type, it.agent, it.count) for it in story.find_errors()]
    assert groups == [
        ("order <n> is not in shard <id>", "LookupError", agent, count) for agent, count in (("front", 2), ("back", 1))
    ]
    assert story.find_errors()[0].last_seen == story.events(type="error", team="red")[0].timestamp


def test_explain_walks_the_causes(story):
    passed_up = story.events(type="error", agent="back")[-1]
    explanation = story.explain(passed_up.id[:10])
    assert [(it.type, it.name) for it in explanation.chain] == [
        *(("run", "front"), ("decision", "who answers"), ("delegation", "back"), ("decision", "which order")),
        *(("tool_call", "fetch"), ("error", "fetch"), ("error", "back")),
    ]
    assert [it.fields["chosen"] for it in explanation.decisions] == ["back", 101]


def test_a_corrected_price_corrects_the_past(story, story_location, tmp_path, monkeypatch):
    assert [(it.key, it.cost_usd is None) for it in story.get_cost_summary().groups] == [
        ({"model": "gpt-4o-mini"}, False),
        ({"model": "house-model"}, True),
    ]
    (tmp_path / "prices.yaml").write_text(PRICES)
    monkeypatch.setenv("OTEL_AGENT_PRICES", str(tmp_path / "prices.yaml"))
    with open_store(story_location, read_only=True) as store:
        by_team = {it.key["team"]: it.cost_usd for it in store.get_cost_summary(["team", "month"]).groups}
        assert by_team == pytest.approx({"blue": 0.0014 + 0.90001, "red": 0.002})
        assert store.list_sessions(session="first")[0].cost_usd == pytest.approx(by_team["blue"])
        with pytest.raises(StoreError, match="read-only"):
            store.fork_session("first")


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda store: store.get_session_detail("nope"), StoreError, "no session 'nope'"),
        (lambda store: store.explain("%"), StoreError, "no event"),
        (lambda store: store.events(type="tool"), ValueError, "tool_call"),
        (lambda store: store.events(since="last week"), ValueError, "2026-03-08"),
        (lambda store: store.events(taem="x"), TypeError, "did you mean team"),
        (lambda store: store.get_cost_summary("1; DROP"), ValueError, "cannot group"),
    ],
)
def test_bad_questions_name_their_cause(story, call, error, message):
    with pytest.raises(error, match=message):
        call(story)


@pytest.mark.parametrize(
    ("capture", "kept"), [("none", [None] * 4), ("tool_results,tool_arguments", [{"x": "<Lazy>"}, 1, {"q": 1}, "ok"])]
)
def test_content_is_kept_as_capture_allows(written, capture, kept):
    source = """
        import agent_otel as ao
        class Lazy:
            def __repr__(self): raise SystemExit("a query ran")
        ao.tool("ours")(lambda x: 1)(Lazy())
        attributes = {"openinference.span.kind": "TOOL", "input.value": '{"q": 1}', "output.value": "ok"}
        ao.get_tracer().start_span("theirs", attributes=attributes).end()
    """
    events = written(source, OTEL_AGENT_CAPTURE=capture).events()
    assert [event.fields.get(key) for event in events for key in ("arguments", "result")] == kept


def test_awkward_values_are_stored(written):
    store = written("""
        import agent_otel as ao
        long = "".join(map(chr, range(0x4E00, 0x5E00)))
        for name in ("a\\0\\ud800", long, long + "x"):
            session = ao.session(name, team=name, project=name, labels={name: name})
            with session, ao.agent(name), ao.model(name, provider=name) as call:
                call.usage(input=1), call.fail(name)
                ao.tool(name)(lambda *given: None)(float("nan"), name, "x" * 1_000_000)
    """)
    assert [(it.tool_calls, it.input_tokens) for it in store.list_sessions()] == [(1, 1)] * 3
    assert max(len(json.dumps(it.fields, ensure_ascii=False)) for it in store.events()) < 70_000


def test_summed_costs_equal_each_calls_own_across_tiers_days_and_hours(written):
    rng, now = random.Random(1), time.time_ns()
    models = ["claude-sonnet-4-5", "gemini-2.5-pro", "deepseek-chat", "deepseek-reasoner"]
    calls = [
        (rng.choice(models), rng.choice([10, 200_000, 200_001]), now - rng.randrange(600 * 86_400 * 10**9))
        for _ in range(200)
    ]
    store = written(f"""
        import agent_otel as ao
        for model, tokens, at in {calls}:
            attributes = {{"gen_ai.request.model": model, "gen_ai.usage.input_tokens": tokens, "session.id": "s"}}
            ao.get_tracer().start_span("s", attributes=attributes, start_time=at).end(at + 1)
    """)
    each = [operation.cost_usd for operation in store.get_session_detail("s").operations]
    assert [store.get_cost_summary(by).cost_usd for by in ("model", "day,agent")] == [
        pytest.approx(sum(each), rel=1e-12)
    ] * 2


def test_a_call_that_reports_only_its_cost_counts_beside_those_with_a_price(written, tmp_path, monkeypatch):
    (tmp_path / "prices.yaml").write_text(PRICES)
    monkeypatch.setenv("OTEL_AGENT_PRICES", str(tmp_path / "prices.yaml"))
    store = written("""
        import agent_otel as ao
        for usage in ({}, {"gen_ai.usage.input_tokens": 100_000}):
            attributes = {"gen_ai.request.model": "house-model", "gen_ai.usage.cost": 5.0, "session.id": "s", **usage}
            ao.get_tracer().start_span("s", attributes=attributes).end()
    """)
    assert [it.cost_usd for it in store.get_session_detail("s").operations] == [5, 0.1]
    assert store.get_cost_summary().cost_usd == pytest.approx(5.1)


def test_the_latest_of_an_error_group_is_its_own(written):
    store = written("""
        import agent_otel as ao
        from opentelemetry.trace import StatusCode
        for kind in ("A", "B"):
            attributes = {"gen_ai.tool.name": "t", "error.type": kind}
            span = ao.get_tracer().start_span("s", attributes=attributes, start_time=1000)
            span.set_status(StatusCode.ERROR, "no")
            span.end(2000)
    """)
    found = {it.error_type: store.explain(it.last_event_id).event.fields["error_type"] for it in store.find_errors()}
    assert found == {"A": "A", "B": "B"}


def test_a_label_filter_takes_any_text(story):
    assert story.events(label={"a\0": "\udcff"}) == []


def test_the_timeline_has_exact_percentiles_and_the_summarys_spend(written):
    store = written("""
        import agent_otel as ao
        from opentelemetry import trace

        def span(at, milliseconds, attributes):
            made = ao.get_tracer().start_span("s", attributes={"session.id": "s", **attributes}, start_time=at)
            if "error.type" in attributes:
                made.set_status(trace.StatusCode.ERROR)
            made.end(at + milliseconds * 10**6)

        midnight, hour = 1_772_928_000 * 10**9, 3600 * 10**9
        run = {"gen_ai.operation.name": "invoke_agent", "gen_ai.agent.name": "a"}
        for milliseconds in range(40, 0, -1):
            span(midnight - 1000, milliseconds, run)
        span(midnight, 7, {**run, "error.type": "Oops"})
        for hours in (0, 2, 2, 20):
            for model, tokens in (("gemini-2.5-pro", 10), ("gemini-2.5-pro", 200_001), ("deepseek-chat", 1000)):
                span(midnight + hours * hour, 1, {"gen_ai.request.model": model, "gen_ai.usage.input_tokens": tokens})
    """)

    def figures(by):
        return [
            (f"{it.start:%d %H}", it.runs, it.failed_runs, it.errors, it.p50_ms, it.p95_ms, it.requests)
            for it in timeline(store, by)
        ]

    assert figures("day") == [("07 00", 40, 0, 0, 20, 38, 0), ("08 00", 13, 1, 1, 1, 7, 12)]
    assert figures("hour") == [
        *(("07 23", 40, 0, 0, 20, 38, 0), ("08 00", 4, 1, 1, 1, 7, 3)),
        *(("08 02", 6, 0, 0, 1, 1, 6), ("08 20", 3, 0, 0, 1, 1, 3)),
    ]
    operations = store.get_session_detail("s").operations
    for bucket in timeline(store, "hour"):
        own = [it.cost_usd for it in operations if f"{it.started_at:%d %H}" == f"{bucket.start:%d %H}"]
        assert bucket.cost_usd == pytest.approx(sum(own), rel=1e-12)


def test_the_timeline_takes_the_filters(story):
    buckets = timeline(story, "hour", team="blue")
    sums = [sum(getattr(it, name) for it in buckets) for name in ("runs", "failed_runs", "errors", "unpriced_requests")]
    assert (sums, timeline(story, team="nobody")) == ([2, 0, 2, 1], [])


def test_choices_for_filter_menus(story):
    found = (("blue", "red"), ("shop",), ("fast",), ("gpt-4o-mini", "house-model"), ("back", "front"), ("plan=pro",))
    assert (dataclasses.astuple(choices(story))[:6], choices(story, limit=1).teams) == (found, ("blue",))


def test_usage_that_comes_after_a_call_was_abandoned_counts_once(written, monkeypatch):
    monkeypatch.setattr("agent_otel._pipeline.processor._DAY_SECONDS", 0)
    store = written("""
        import time
        import agent_otel as ao
        from agent_otel.store import open_store

        span = ao.get_tracer().start_span("s", attributes={"gen_ai.request.model": "m"})
        while ao.configure().flush() and not open_store().events(status="abandoned"):
            time.sleep(0.1)
        span.set_attribute("gen_ai.usage.input_tokens", 9), span.end()
    """)
    assert [(it.llm_calls, it.input_tokens) for it in store.list_sessions()] == [(1, 9)]


@pytest.mark.parametrize("name", [":memory:", "host=x password=y"])
def test_a_path_object_is_checked_as_text_is(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError, match="expected a file's path"):
        open_store(Path(name))
