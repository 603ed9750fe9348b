"""What a session holds: conversations, forks and rewinds."""

import pytest

from agent_otel.store import StoreError

from support.postgres import sql
from support.processes import ROOT


def test_a_fork_shares_history_and_a_rewind_hides_it(written, location):
    store = written(ROOT / "tests" / "fixtures" / "story.py")

    def names(session):
        return [event.name for event in store.events(session=session, type="tool_call")]

    cost, rows = store.get_cost_summary(), sql(location, "SELECT COUNT(*) FROM agent_otel_entries")
    first_call, second_call, _ = store.events(session="first", type="tool_call")
    fork = store.fork_session("first", second_call.id, new_id="fork")
    assert (fork.forked_from, fork.team, fork.cost_usd, len(names("fork"))) == ("first", "blue", 0, 2)
    assert store.rewind_session("first", first_call.timestamp).tool_calls == 1
    assert (len(names("first")), len(names("fork")), len(names(store.fork_session("first").id))) == (1, 2, 1)
    assert (store.get_cost_summary(), sql(location, "SELECT COUNT(*) FROM agent_otel_entries")) == (cost, rows)
    written("import agent_otel as ao\nfor id in ('first', 'fork'):\n    with ao.session(id): ao.tool(abs)(1)")
    assert (names("first"), names("fork")) == (["fetch", "abs"], ["fetch", "fetch", "abs"])
    store.rewind_session("fork", first_call.id), store.rewind_session("first", "now")
    assert (len(names("fork")), len(names("first"))) == (1, 4)
    with pytest.raises(StoreError, match="more than one session"):
        store.get_session_detail("f")


def test_a_run_joins_the_conversation_that_one_of_its_spans_names(written):
    store = written("""
        import agent_otel as ao
        attributes = {"gen_ai.operation.name": "invoke_agent", "gen_ai.agent.name": "b"}
        attributes["gen_ai.conversation.id"] = "chat"
        with ao.turn("hello"), ao.agent("a"):
            ao.tool(abs)(1), ao.configure().flush()
            ao.get_tracer().start_span("s", attributes=attributes).end()
    """)
    assert [(it.id, it.tool_calls, it.turn_count) for it in store.list_sessions()] == [("chat", 1, 1)]


def test_undoing_a_rewind_leaves_a_fork_as_it_was(written):
    store = written(ROOT / "tests" / "fixtures" / "story.py")
    store.rewind_session("first", store.events(session="first", type="tool_call")[0].id)
    written("import agent_otel as ao\nwith ao.session('first'): ao.tool(abs)(1)")
    store.fork_session("first", new_id="fork"), store.fork_session("fork", new_id="second fork")
    for to in ("now", "2001-01-01"):
        store.rewind_session("first", to)
        for fork in ("fork", "second fork"):
            assert [it.name for it in store.events(session=fork, type="tool_call")] == ["fetch", "abs"]


@pytest.mark.parametrize("new_id", ["é" * 150, "sk-0123456789abcdefghij"])
def test_a_fork_can_be_continued_and_found_under_an_id_that_is_stored_cut_or_masked(written, new_id):
    store = written("import agent_otel as ao\nwith ao.session('s'): ao.tool(abs)(1)")
    assert new_id not in store.fork_session("s", new_id=new_id).id
    written(f"import agent_otel as ao\nwith ao.session({new_id!r}): ao.tool(len)('')")
    assert [it.name for it in store.get_session_detail(new_id).operations] == ["abs", "len"]


def test_a_later_block_keeps_what_an_earlier_one_said_of_the_session(written):
    store = written("""
        import agent_otel as ao
        with ao.session("s", team="blue", labels={"a": "b"}, metadata={"n": 1}): pass
        with ao.session("s", project="shop"): pass
    """)
    (it,) = store.list_sessions()
    assert (it.team, it.project, it.labels, it.metadata) == ("blue", "shop", {"a": "b"}, {"n": 1})


def test_a_turn_that_outlasts_its_run_stays_in_the_conversation(written):
    store = written("""
        import agent_otel as ao
        attributes = {"gen_ai.operation.name": "invoke_agent", "gen_ai.conversation.id": "chat"}
        with ao.turn("hello"):
            ao.get_tracer().start_span("s", attributes=attributes).end()
            ao.configure().flush()
            ao.event("sent")
    """)
    assert [(it.id, it.turn_count) for it in store.list_sessions()] == [("chat", 1)]
    assert [it.name for it in store.events(session="chat")] == ["sent"]


def test_explain_follows_a_cause_into_another_session(written):
    store = written("import agent_otel as ao\nwith ao.session('x'), ao.agent('a'), ao.session('y'): ao.tool(abs)(1)")
    assert [it.session_id for it in store.explain(store.events()[0].id).chain] == ["x", "y"]


def test_a_rewind_hides_rows_that_were_still_on_their_way(written):
    store = written("""
        import agent_otel as ao
        from agent_otel.store import open_store

        with ao.session("s"), open_store() as store:
            ao.tool("kept")(abs)(1), ao.configure().flush()
            span = ao.get_tracer().start_span("not yet known to be a tool")
            store.rewind_session("s", store.events()[0].id), store.fork_session("s", new_id="fork")
            span.set_attribute("gen_ai.tool.name", "hidden"), span.end()
            ao.tool("after")(abs)(1)
    """)
    assert [[it.name for it in store.events(session=key)] for key in ("s", "fork")] == [["kept", "after"], ["kept"]]
