"""Runs: their lists, scores and comparisons, and the session fields that they keep."""

import pytest

from agent_otel._store.error_patterns import pattern_of
from agent_otel.store import StoreError

from support.postgres import sql

THREE_RUNS = """
    with ao.session("a", team="blue", user="ann", labels={"prompt": "v1"}):
        with ao.turn("first?"):
            chat("first?", "one", agent="low")
            ao.score("helpful", 0.2)  # after the run, but in its turn
        with ao.agent("dear"):
            ask([], "two", model="dear")
            with contextlib.suppress(KeyError), ao.tool("find"):
                raise KeyError("order 12")
            ao.feedback("stars", 4, range=(1, 5), comment="nice")
    with ao.session("b", team="red", user="bob", labels={"prompt": "v2"}):
        with contextlib.suppress(TimeoutError), ao.agent("slow"):
            ask([], "three", tokens=2000)
            __import__("time").sleep(0.2)
            raise TimeoutError
"""


def names(runs):
    return [run.name for run in runs]


def test_runs_sort_and_filter(chatted):
    store = chatted(THREE_RUNS, OTEL_RESOURCE_ATTRIBUTES="service.name=api,service.version=7")
    slow, dear, low = store.list_runs()
    assert (low.session_id, low.team, low.user, low.labels, low.service, low.release, low.input) == (
        *("a", "blue", "ann", {"prompt": "v1"}, "api", "7", "first?"),
    )
    assert [(it.status, it.errors, it.cost_usd, it.scores) for it in (slow, dear, low)] == [
        ("error", 1, pytest.approx(0.002), {}),
        ("ok", 1, pytest.approx(0.1), {"stars": 4}),
        ("ok", 0, pytest.approx(0.001), {"helpful": 0.2}),
    ]
    assert names(store.list_runs(sort="cost")) == ["dear", "slow", "low"]
    assert names(store.list_runs(sort="cost", reverse=True, offset=1, limit=1)) == ["slow"]
    assert names(store.list_runs(sort="duration", limit=1)) == ["slow"]
    assert names(store.list_runs(sort="score")) == ["low", "dear", "slow"]
    assert names(store.list_runs(sort="score", scorer="stars", limit=1)) == ["dear"]
    assert [it.id for it in store.list_sessions(sort="cost")] == ["a", "b"]
    group = store.find_errors(agent="dear")[0]
    assert (group.sample, group.last_trace_id) == ("'order 12'", dear.trace_id)
    for filters, expected in (
        ({"user": "bob"}, ["slow"]),
        ({"label": "prompt=v1", "model": "cheap"}, ["low"]),
        ({"status": "error"}, ["slow"]),
        ({"has_errors": True}, ["slow", "dear"]),
        ({"has_errors": False}, ["low"]),
        ({"has_errors": True, "tool": "find"}, ["dear"]),
        ({"has_errors": True, "model": "dear"}, []),
        ({"error": group.message, "error_type": "KeyError"}, ["dear"]),
        ({"error": "'order 99'"}, ["dear"]),
        ({"type": "tool_call"}, ["dear"]),
        ({"type": "feedback"}, ["dear"]),
        ({"trace_id": low.trace_id[:12].upper()}, ["low"]),
        ({"session": "a", "service": "api", "release": "7"}, ["dear", "low"]),
        ({"release": "8"}, []),
    ):
        assert names(store.list_runs(**filters)) == expected, filters
    assert [it.id for it in store.list_sessions(run_status="error")] == ["b"]
    assert [it.id for it in store.list_sessions(trace_id=low.trace_id, user="ann", has_errors=True)] == ["a"]
    assert {it.trace_id for it in store.events(trace_id=dear.trace_id)} == {dear.trace_id}
    assert store.get_cost_summary(tool="find").cost_usd == pytest.approx(0.1)
    assert store.explain(slow.trace_id).event.fields["error_type"] == "TimeoutError"
    assert store.explain(low.trace_id).event.type == "run"
    with pytest.raises(StoreError, match="there is no run"):
        store.get_run("0" * 32)
    with pytest.raises(ValueError, match="sort='price'"):
        store.list_runs(sort="price")


def test_a_comparison_has_each_sides_counts_and_leaves_unknown_costs_out(chatted):
    source = """
        for number in range(1, 21):
            with ao.session(None, labels={"prompt": f"v{number % 2}"}), contextlib.suppress(OSError), ao.agent("a"):
                ask([], "x", model=MODEL if number < 20 else "no price", tokens=number * 1000)
                ao.score("helpful", SCORE)
                if number <= FAILURES:
                    raise OSError
    """
    for release, model, score, failures in (("1.9", "'cheap'", "0.9", "0"), ("1.10", "'dear'", "0.5", "5")):
        program = source.replace("MODEL", model).replace("SCORE", score).replace("FAILURES", failures)
        store = chatted(program, OTEL_RESOURCE_ATTRIBUTES=f"service.version={release}")
    assert [
        (it.key, it.runs, it.error_rate, it.costed_runs, it.p50_cost_usd, it.p95_cost_usd, it.scores["helpful"].mean)
        for it in store.compare("release")
    ] == [pytest.approx(("1.9", 20, 0, 19, 0.01, 0.019, 0.9)), pytest.approx(("1.10", 20, 0.25, 19, 1, 1.9, 0.5))]
    by_prompt = store.compare("label:prompt", release="1.10")
    assert [(it.key, it.failed_runs, it.scores["helpful"].count) for it in by_prompt] == [("v1", 3, 10), ("v0", 2, 10)]
    assert {it.key: it.runs for it in store.compare("model")} == {"cheap": 19, "no price": 2, "dear": 19}
    costs = {tuple(it.key.values()): it.cost_usd for it in store.get_cost_summary("release,label:prompt").groups}
    assert costs == pytest.approx({("1.9", "v1"): 0.1, ("1.9", "v0"): 0.09, ("1.10", "v1"): 10, ("1.10", "v0"): 9})
    with pytest.raises(ValueError, match="expected one key"):
        store.compare("release,team")


def test_a_score_attaches_to_its_run_whichever_is_written_first(chatted):
    late = 'with ao.session("judge", team="evals"): ao.score("judge", 0.25, trace_id="{}", comment="key sk-{}")'
    chatted(late.format("ab" * 16, "a1" * 20))
    store = chatted("""
        from opentelemetry import context, propagate
        context.attach(propagate.extract({"traceparent": f"00-{'ab' * 16}-{'cd' * 8}-01"}))
        with ao.session("s", team="blue"):
            chat("hello", "hi")
    """)
    before = store.list_runs()[0]
    store = chatted(late.format("ab" * 16, "b2" * 20))
    detail = store.get_run("abab")
    assert [(it.name, it.value, it.range) for it in detail.scores] == [("judge", 0.25, (0, 1))] * 2
    assert (detail.run, "sk-" in str(detail.scores)) == (before, False)
    assert [it.session_id for it in store.events(type="score", team="blue")] == ["s", "s"]


def test_a_continued_session_keeps_its_team_user_and_labels(chatted):
    chatted('with ao.session("s"): chat("before it has a team", "a")')
    chatted('with ao.session("s", team="blue", user="ann", labels={"plan": "pro"}): chat("q", "a")')
    store = chatted('with ao.session("s", labels={"step": "2"}): chat("q", "a")', OTEL_AGENT_TEAM_ID="default")
    for filters in ({"team": "blue"}, {"user": "ann"}, {"label": "plan=pro"}):
        (session,) = store.list_sessions(**filters)
        assert session.cost_usd == store.get_cost_summary(**filters).cost_usd == pytest.approx(0.003)
        assert len(store.list_runs(**filters)) == 3
    assert session.labels == {"plan": "pro", "step": "2"}


def test_a_run_is_found_by_a_session_inside_it(chatted):
    store = chatted("""
        with ao.workflow("batch"):
            for team in ("blue", "red"):
                with ao.session(team, team=team):
                    chat("q", "a")
    """)
    assert [names(store.list_runs(team=team)) for team in ("blue", "red", "green")] == [["batch"], ["batch"], []]
    assert store.get_cost_summary(team="red").requests == 1


def test_a_failure_counts_once_even_if_it_is_wrapped(chatted):
    store = chatted("""
        with contextlib.suppress(RuntimeError), ao.workflow("w"), ao.agent("a"):
            try:
                with ao.step("s"), ao.tool("t"):
                    raise KeyError("k")
            except KeyError as error:
                raise RuntimeError("the tool failed") from error
    """)
    counts = (*store.list_runs(), *store.list_sessions(), *store.aggregate_stats())
    assert ([it.errors for it in counts], [it.error_type for it in store.find_errors()]) == ([1, 1, 1], ["KeyError"])
    assert [it.is_passed_up for it in store.events(type="error")] == [False, True, True, True]


def test_a_new_failure_after_a_handled_one_counts_too(chatted):
    store = chatted("""
        with contextlib.suppress(RuntimeError), ao.agent("a"):
            with contextlib.suppress(KeyError), ao.model("cheap"):
                raise KeyError("k")
            raise RuntimeError("something else")
    """)
    assert store.list_runs()[0].errors == 2


def test_a_rewound_run_is_hidden_and_still_paid_for(chatted):
    store = chatted('with ao.session("s"): chat("q", "a", agent="one"); chat("q", "a", agent="two")')
    store.rewind_session("s", store.list_runs()[1].ended_at)
    assert (names(store.list_runs()), store.get_cost_summary().requests) == (["one"], 2)
    assert names(store.list_runs(session=store.fork_session("s").id)) == ["one"]
    store.rewind_session("s", "now")
    assert names(store.list_runs()) == ["two", "one"]


@pytest.mark.parametrize(
    ("message", "pattern"),
    [
        ("Error code: 429 - {'retry': 20}", "Error code: 429 - {'retry': <n>}"),
        ("Client error '404 Not Found' for url /orders/404", "Client error '404 Not Found' for url /orders/<n>"),
        ("status_code: 503, model_name: m", "status_code: 503, model_name: m"),
        ("500 INTERNAL", "500 INTERNAL"),
        ("no answer after 500 ms", "no answer after <n> ms"),
        ("got 500 tokens", "got <n> tokens"),
        ("order 404 does not exist", "order <n> does not exist"),
    ],
)
def test_a_status_code_is_not_folded(message, pattern):
    assert pattern_of(message) == pattern


def test_an_absurd_number_spoils_nothing_else(chatted):
    store = chatted("""
        call = {"gen_ai.operation.name": "chat", "gen_ai.request.model": "cheap", "gen_ai.usage.input_tokens": 1}
        for start_ns in (-1, 2 * 10**21, 10**30):
            ao.get_tracer().start_span("chat", attributes=call, start_time=start_ns).end()
        with ao.agent("a"):
            for value in (1e308, 1.7e308, 0.5):
                ao.score("wild", value)
                ao.get_tracer().start_span("chat", attributes=call | {"gen_ai.usage.cost": value}).end()
            ao.score("narrow", 1e99, range=(0, 1e-300))
    """)
    (run,) = store.list_runs(sort="score")
    assert (run.llm_calls, run.scores) == (3, {"narrow": 1e99, "wild": 0.5})
    assert store.compare("model")[0].scores["wild"].count == 1
    assert (len(store.get_run(run.trace_id).scores), store.get_cost_summary("day").requests) == (4, 3)


def test_a_row_that_the_database_refuses_costs_the_others_nothing(chatted, location):
    chatted("pass")
    sql(location, "CREATE UNIQUE INDEX once ON agent_otel_entries (name) WHERE type = 'event'")
    store = chatted("for name in 'abcadef': ao.event(name)")
    assert sorted(event.name for event in store.events()) == [*"abcdef"]


def test_two_teams_with_one_session_id_get_nothing_from_each_other(chatted):
    chatted('with ao.session("1", team="a", user="ann", labels={"mail": "ann@a"}): chat("q", "a")')
    store = chatted('with ao.session("1", team="b", project="secret"): chat("q", "a")')
    assert [(run.team, run.user, run.labels, run.project) for run in store.list_runs()] == [
        ("b", None, {}, "secret"),
        ("a", "ann", {"mail": "ann@a"}, None),
    ]


def test_a_models_failures_are_found_by_that_model(chatted):
    store = chatted("""
        for model in ("cheap", "dear", "dear"):
            with contextlib.suppress(OSError), ao.agent("a"), ao.model(model):
                raise OSError("down")
    """)
    assert [group.count for group in store.find_errors(model="dear")] == [2]
    assert [(it.llm_calls, it.errors) for it in store.aggregate_stats(model="dear")] == [(2, 2)]


def test_a_filter_takes_a_value_as_the_session_took_it(chatted):
    store = chatted("""
        with ao.session(1, team=7, user=42, project="p" * 300, labels={"k": "v" * 300}): chat("q", "a")
        with ao.session(2, project="p" * 301): chat("q", "a")
    """)
    _, run = store.list_runs()
    as_given = {"team": 7, "user": 42, "session": 1, "project": "p" * 300, "label": {"k": "v" * 300}}
    for name, value in (*as_given.items(), ("trace_id", int(run.trace_id, 16)), ("project", run.project)):
        assert store.list_runs(**{name: value}) == [run], name
    assert store.erase(user=42).runs == 1


def test_events_are_the_same_where_few_of_the_recent_entries_match(chatted, monkeypatch):
    store = chatted(THREE_RUNS)
    second = store.list_runs()[1]
    cases = [{}, {"user": "ann"}, {"user": "bob"}, {"type": "score"}, {"error_type": "KeyError"}, {"tool": "find"}]
    cases += [{"until": second.started_at}, {"since": second.started_at, "team": "blue"}, {"session": "a"}]
    expected = [store.events(**filters) for filters in cases]
    assert all(expected)
    for recent in (0, 3, 9):
        monkeypatch.setattr("agent_otel._store.query._RECENT_ENTRIES", recent)
        for limit in (1, 2, 100):
            assert [store.events(limit=limit, **filters) for filters in cases] == [it[-limit:] for it in expected]


def test_a_type_selects_only_the_sessions_and_runs_that_have_one(chatted):
    store = chatted("""
        with ao.session("outer"), ao.agent("spanning"), ao.session("inner"):
            ask([], "one")
        with ao.session("plain"), ao.agent("plain"):
            ao.decision("what next", "stop")
            ask([], "two")
        with ao.session("idle"), ao.agent("idle"):
            __import__("opentelemetry").trace.get_current_span().set_attribute("gen_ai.request.model", "cheap")
    """)
    assert [it.id for it in store.list_sessions(type="llm_call")] == ["plain", "inner"]
    assert [it.id for it in store.list_sessions(type="decision")] == ["plain"]
    assert names(store.list_runs(type="llm_call")) == ["plain", "spanning"]


def test_a_new_run_gets_nothing_of_one_that_was_erased(chatted):
    store = chatted("with ao.session('old'), ao.agent('old'): ask([], 'quokka', tokens=9000); ao.score('helpful', 1)")
    (old,) = store.list_runs()
    store.erase(session="old")
    chatted("with ao.session('new'): chat('badger?', 'badger')")
    (new,) = store.list_runs()
    assert (new.input_tokens, new.scores, store.get_cost_summary().requests) == (1000, {}, 1)
    assert (store.search("quokka"), store.events(trace_id=old.trace_id), store.list_runs(trace_id=old.trace_id)) == (
        *([], [], []),
    )


def test_an_exception_with_no_message_is_stored_with_none(chatted):
    store = chatted("with contextlib.suppress(ValueError), ao.agent('a'), ao.tool('find'): raise ValueError")
    (group,) = store.find_errors()
    assert (group.error_type, group.message, group.sample, group.count) == ("ValueError", "", None, 1)
    assert store.list_runs(error=group.message) == store.list_runs() != []
