"""The tools for agents, as plain functions."""

import inspect
import json
import typing

import pytest

from agent_otel import store
from agent_otel._store.filters import Filters

from support.shop import write_shop

LISTS = {
    store.trace_runs: (),
    store.trace_search: ("orders",),
    store.trace_errors: (),
    store.trace_cost: (),
    store.trace_compare: ("user",),
    store.trace_query: (),
    store.trace_stats: (),
}
LONG_RUN = """
    import contextlib, agent_otel as ao
    history = [{"role": "user", "content": "😀 long " * 3000}]
    with ao.agent("busy"):
        print(ao.current_run().trace_id)
        for number in range(20):
            with ao.model("m") as call:
                call.set_input(list(history))
                history.append({"role": "assistant", "content": f"answer {number} " * 100})
                call.set_output(history[-1])
        with contextlib.suppress(KeyError), ao.step("last"), ao.tool("fetch"):
            raise KeyError("the very last thing")
"""


@pytest.fixture(scope="module")
def shop_location(tmp_path_factory):
    folder = tmp_path_factory.mktemp("shop")
    write_shop(folder, folder / "all.db", OTEL_AGENT_CAPTURE="all")
    return folder / "all.db"


@pytest.fixture
def shop(shop_location, monkeypatch):
    monkeypatch.setenv("OTEL_AGENT_STORE", str(shop_location))


@pytest.mark.parametrize("tool", LISTS)
def test_each_list_declares_and_applies_every_filter_and_refuses_other_names(shop, tool):
    assert (
        Filters.__annotations__.keys()
        <= inspect.signature(tool).parameters.keys()
        <= typing.get_type_hints(tool).keys()
    )
    assert tool(*LISTS[tool], user="bob") != tool(*LISTS[tool], user="ann")
    with pytest.raises(TypeError, match="tarce_id"):
        tool(*LISTS[tool], tarce_id="0")


def test_the_released_order_of_arguments_holds(shop):
    (event,) = store.trace_query("support", "tool_call", "s-bob", "error", "1h", "now", 5)["events"]
    assert event["fields"]["arguments"] == {"order_id": "Z-9"}
    assert store.trace_stats("support", "1h", "now")["agents"][0]["tool_calls"] == 3


@pytest.mark.parametrize(
    ("tool", "arguments", "name"),
    [
        (store.trace_runs, (), "runs"),
        (store.trace_search, ("orders",), "hits"),
        (store.trace_cost, ("user",), "groups"),
    ],
)
def test_pages_lead_to_every_record(shop, tool, arguments, name):
    first = tool(*arguments, limit=2)
    second = tool(*arguments, limit=2, offset=first["next_offset"])
    assert (first["truncated"], second["next_offset"], len(second[name])) == (True, None, 1)
    assert first[name] + second[name] == tool(*arguments)[name]


def test_a_groups_message_finds_its_runs(shop):
    (group,) = store.trace_errors()["errors"]
    assert [run["user"] for run in store.trace_runs(error=group["message"])["runs"]] == ["bob"]


def test_a_long_run_comes_whole_in_bounded_pages_with_its_failure_on_the_first(in_process, location, monkeypatch):
    trace_id = in_process.run(LONG_RUN, OTEL_AGENT_STORE=location, OTEL_AGENT_CAPTURE="all").stdout.strip()
    monkeypatch.setenv("OTEL_AGENT_STORE", location)
    pages = [store.trace_run(trace_id[:8])]
    while pages[-1]["truncated"]:
        pages.append(store.trace_run(trace_id, pages[-1]["next_offset"]))
    assert max(len(json.dumps(page)) for page in pages) < 16_200
    texts = []
    for item in (item for page in pages for item in page["items"] if "text" in item):
        texts.append((texts.pop() if "continues" in item else "") + item["text"])
    assert texts == ["😀 long " * 3000, *(f"answer {number} " * 100 for number in range(20))]
    (failure,) = pages[0]["failures"]
    assert "the very last thing" in failure["error_message"]
    assert store.trace_run(trace_id, failure["offset"])["items"][0]["name"] == "fetch"


def test_missing_content_names_the_setting(in_process, location, monkeypatch):
    ann, *_ = write_shop(in_process.folder, location)
    monkeypatch.setenv("OTEL_AGENT_STORE", location)
    for reply in (store.trace_run(ann), store.trace_search("shipped")):
        assert "OTEL_AGENT_CAPTURE=all" in reply["note"]
