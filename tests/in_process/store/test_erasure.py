"""Erasing a user or a session, and pruning, leave nothing of them behind."""

import pytest

from agent_otel._store.browsing import prune
from agent_otel.store import StoreError, open_store

from support.conversations import check_text_index, everything_in
from support.postgres import sql

TWO_USERS = """
    for user, word in (("zelda", "quokka"), ("bob", "badger")):
        with ao.session(f"of-{user}", user=user, labels={"pet": word}, metadata={"pet": word}):
            with ao.turn(word), contextlib.suppress(OSError), ao.agent("helper"):
                chat(f"about my {word} " * 2000, f"a {word} is fine")
                ao.feedback("thumbs", 1, comment=word)
                with ao.tool("find") as call:
                    call.set_input(word)
                    raise OSError(word)
"""


def traces_of(location, *words):
    check_text_index(location)
    text = everything_in(location)
    return [word for word in words if word in text]


@pytest.mark.parametrize("what", [{"user": "zelda"}, {"session": "of-zelda"}])
def test_nothing_is_left_in_any_table_index_or_page(chatted, location, what):
    store = chatted(TWO_USERS)
    (trace_id,) = (run.trace_id for run in store.list_runs(user="zelda"))
    chatted(f'ao.score("judge", 0, trace_id="{trace_id}", comment="quokka again")')
    store.fork_session("of-zelda", new_id="copy")
    kept = store.get_run(store.list_runs(user="bob")[0].trace_id)
    planned = store.erase(**what, dry_run=True)
    assert traces_of(location, "quokka", "zelda", trace_id) == ["quokka", "zelda", trace_id]
    done = store.erase(**what)
    assert (done.sessions, done.runs, done.messages) == (planned.sessions, planned.runs, planned.messages) == (2, 1, 3)
    assert traces_of(location, "quokka", "uokka", "zelda", trace_id, "badger") == ["badger"]
    assert (list(store.export_runs()), store.get_cost_summary().requests) == ([kept], 1)
    assert (store.search("quokka"), len(store.search("badger")), len(store.search("brief"))) == ([], 1, 1)
    assert "audit chain" in str(done.not_reached)


def test_a_fork_keeps_its_own_work_but_not_what_it_repeated(chatted, location):
    start = "history = [{'role': 'user', 'content': 'quokka'}]\n"
    store = chatted(start + "with ao.session('source', metadata={'pet': 'quokka'}): ask(history, 'first')")
    store.fork_session("source", new_id="fork")
    chatted(start + "with ao.session('fork'): chat('badger', 'second', history)")
    assert "fork" in store.erase(session="source").not_reached[-5]
    (detail,) = store.export_runs()
    assert [message.text or message.role for message in detail.messages] == ["erased", "badger", "second"]
    assert traces_of(location, "quokka", "badger") == ["badger"]


def test_in_a_shared_session_the_other_users_runs_stay(chatted, location):
    store = chatted("""
        history = []
        for user, word in (("zelda", "quokka"), ("bob", "badger"), ("zelda", "quokka again")):
            with ao.session("room", user=user, labels={"pet": word}):
                chat(word, f"nice {word}", history)
    """)
    assert store.erase(user="zelda").runs == 2
    (detail,) = store.export_runs()
    texts = [message.text or message.role for message in detail.messages]
    assert texts == ["Be brief.", "erased", "erased", "badger", "nice badger"]
    assert traces_of(location, "quokka", "zelda") == []


def test_the_unnamed_rest_of_a_run_goes_too(chatted, location):
    store = chatted("""
        with ao.agent("outer") as run:
            run.set_input("quokka")
            with ao.session("inner"):
                chat("q", "a")
    """)
    store.erase(session="inner")
    assert (store.list_sessions(), store.list_runs(), traces_of(location, "quokka")) == ([], [], [])


def test_only_a_whole_id_erases(chatted, location):
    store = chatted(TWO_USERS)
    assert (store.erase(session="of-z").sessions, store.erase(user="zel").sessions) == (0, 0)
    for neither in ({}, {"user": ""}, {"user": "a", "session": "b"}):
        with pytest.raises(ValueError, match="either a user or a session"):
            store.erase(**neither)
    with open_store(location, read_only=True) as reader, pytest.raises(StoreError, match="read-only"):
        reader.erase(user="zelda")
    assert len(store.list_runs()) == 2


def test_pruning_empties_every_table(chatted, location):
    assert prune(chatted(TWO_USERS), "now") == 2
    for table in ("entries", "runs", "usage", "messages", "transcripts", "texts", "label_sets"):
        assert sql(location, f"SELECT COUNT(*) FROM agent_otel_{table}") == [(0,)], table
    check_text_index(location)


def test_a_shared_session_loses_its_metadata_whoever_was_there_last(chatted, location):
    store = chatted("""
        with ao.session("room", user="zelda", metadata={"pet": "quokka"}): chat("q", "a")
        with ao.session("room", user="bob"): chat("badger", "b")
    """)
    store.erase(user="zelda")
    assert traces_of(location, "quokka", "zelda", "badger") == ["badger"]
