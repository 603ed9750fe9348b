"""What the store keeps of messages, and what search finds."""

import pytest

from agent_otel._runtime import health

from support.conversations import check_text_index, everything_in
from support.postgres import sql


def said(messages):
    return [(message.role, message.text) for message in messages]


def test_each_call_gets_its_history_back_though_a_session_stores_it_once(chatted, location):
    chatted('with ao.session("s"): chat("Hi, my key is sk-" + "a1" * 20, "Hello")')
    store = chatted("""
        history = [{"role": "system", "content": "Be brief."}, {"role": "assistant", "content": "Hello"}]
        with ao.session("s"):
            chat("yes", "Sure?", history)
            chat("yes", "Done", history)
    """)
    last, _, first = (store.get_run(run.trace_id) for run in store.list_runs())
    call = last.operations[-1]
    assert said(call.input_messages) == [
        *(("system", "Be brief."), ("assistant", "Hello")),
        *(("user", "yes"), ("assistant", "Sure?"), ("user", "yes")),
    ]
    assert (said(call.output_messages), last.run.input, last.output) == ([("assistant", "Done")], "yes", "Done")
    assert last.messages == call.input_messages + call.output_messages
    assert store.get_operation(call.id[:12]) == store.get_operation(call.id, trace_id=call.trace_id) == call
    assert first.run.input.startswith("Hi, my key is")
    assert "a1a1a1" not in everything_in(location)
    assert sql(location, "SELECT COUNT(*) FROM agent_otel_messages") == [(7,)]
    assert [it.run.trace_id for it in store.export_runs(limit=1)] == [last.run.trace_id]


@pytest.mark.parametrize("window", [1000, 20])
def test_a_long_run_grows_in_line_with_its_text(chatted, location, window):
    store = chatted(f"""
        history = []
        with ao.agent("loop"):
            for number in range(100):
                history.append({{"role": "user", "content": "go on"}})
                del history[:-{window}]
                ask(history, f"step {{number}} " + "x" * 200)
    """)
    ((stored,),) = sql(
        location,
        """SELECT (SELECT SUM(LENGTH(body)) FROM agent_otel_messages)
        + (SELECT SUM(LENGTH(input_ids || output_ids)) FROM agent_otel_transcripts)""",
    )
    assert stored < 100 * 1000
    calls = store.get_run(store.list_runs()[0].trace_id).operations[1:]
    assert [len(call.input_messages) for call in calls] == [min(2 * number + 1, window) for number in range(100)]
    assert calls[-1].input_messages[-2].text.startswith("step 98 ")


def test_a_call_that_still_runs_shows_its_prompt(chatted):
    chatted("""
        from agent_otel.store import open_store
        from opentelemetry import trace
        asked = '[{"role": "user", "parts": [{"type": "text", "content": "hello?"}]}]'
        attributes = {"gen_ai.operation.name": "chat", "gen_ai.request.model": "cheap", "gen_ai.input.messages": asked}
        with ao.agent("a"), trace.get_tracer("client").start_as_current_span("chat", attributes=attributes):
            assert ao.configure().flush(30)
            with open_store(read_only=True) as store:
                (detail,) = store.export_runs(status="running")
        call = detail.operations[-1]
        assert (call.status, [message.text for message in call.input_messages]) == ("running", ["hello?"])
    """)


def test_no_message_is_kept_by_default(chatted, location):
    store = chatted('chat("a question", "an answer")', OTEL_AGENT_CAPTURE="")
    detail = store.get_run(store.list_runs()[0].trace_id)
    assert (detail.messages, detail.output, "question" in everything_in(location)) == ((), None, False)


def test_messages_give_way_to_counts_in_a_full_queue(chatted):
    before = health.counts()
    store = chatted('chat("x" * 50_000, "a")', OTEL_AGENT_QUEUE_MAX_BYTES=40_000)
    dropped = [key for key, count in health.counts().items() if count != before.get(key)]
    assert (store.get_cost_summary().requests, "store_messages_queue_full" in str(dropped)) == (1, True)


def test_search(chatted, location):
    store = chatted(
        r"""
        with ao.session("s-1", team="blue", user="ann"):
            with ao.turn("Où est ma commande A-17?"), ao.agent("turn"):
                pass
            chat("line one\nRefund policy, please", "请在三十天内退款", agent="message")
            with ao.agent("arguments"), ao.tool("t") as call:
                call.set_input({"query": "a\tparcel", "mail": "ann@example.test"})
            with ao.agent("result"), ao.tool("t") as call:
                call.set_output(["policy of the warehouse"])
        with ao.session("s-2", team="red"):
            with contextlib.suppress(OSError), ao.agent("error"), ao.tool("t"):
                raise OSError(r"cannot read C:\new\table")
            with ao.agent("comment"):
                ao.feedback("thumbs", "down", comment="It was rude about the refund")
            ao.feedback("survey", 1, comment="outside any run")
        """
    )

    def found(text, **filters):
        return [(hit.run and hit.run.name, hit.found_in) for hit in store.search(text, **filters)]

    assert found("OU commande a-17") == [("turn", "input")]
    assert found("退款") == found('"refund policy"') == found("pol* refund") == [("message", "message")]
    assert found("parcel") == found("ann@example.test") == [("arguments", "arguments")]
    assert found("warehouse") == [("result", "result")]
    assert found("new table oserror") == [("error", "error")]
    assert sorted(found("refund")) == [("comment", "comment"), ("message", "message")]
    assert found("refund", team="red") == [("comment", "comment")]
    assert found("refund", offset=1) == found("refund")[1:]
    assert found("outside") == found("outside", team="red") == [(None, "comment")]
    assert found("outside", team="blue") == found('"policy refund"') == found("content") == found("款退") == []
    for hostile in ("'; --", '"', "a AND (b OR", "NEAR(x y) NOT", "%_\\", "x:* & !y", "\0\udcff", "*"):
        assert found(hostile) == []
    (hit,) = store.search("warehouse")
    assert (hit.snippet, hit.session_id) == ('["policy of the warehouse"]', "s-1")
    assert found(hit.trace_id) == found(hit.operation_id[:10]) == [("result", "id")]
    assert [it.session_id for it in store.search("s-2")] + [it.session_id for it in store.search("ann")][:1] == [
        *("s-2", "s-1")
    ]
    for refused in (" ", "x" * 1001):
        with pytest.raises(ValueError, match="text to find"):
            store.search(refused)
    check_text_index(location)


def test_a_sole_argument_is_masked_by_its_name(chatted, location, receiver):
    source = """
        ao.agent("a")(lambda password: None)("quokka")
        ao.agent("b")(lambda pet: None)("wombat")
        ao.agent("c")(lambda question: None)("badger")
    """
    store = chatted(source, OTEL_AGENT_REDACT_KEYS="pet", OTEL_AGENT_EXPORT_CONTENT="true", **receiver.variables)
    inputs = [run.input.replace(" ", "") for run in store.list_runs(reverse=True)]
    assert inputs == ['{"password":"[REDACTED]"}', '{"pet":"[REDACTED]"}', "badger"]
    for text in (everything_in(location), str([span.attributes for span in receiver.spans])):
        assert [word for word in ("quokka", "wombat", "badger") if word in text] == ["badger"]


def test_a_search_within_a_team_or_a_user_finds_no_others_part_of_the_same_run(chatted):
    store = chatted("""
        with ao.workflow("nightly"):
            for owner, word in (("a", "apple"), ("b", "banana")):
                with ao.session(owner, team=owner, user=owner):
                    chat(word, "fine")
    """)
    for owner in ({"team": "a"}, {"user": "a"}):
        assert [len(store.search(word, **owner)) for word in ("apple", "banana")] == [1, 0]
