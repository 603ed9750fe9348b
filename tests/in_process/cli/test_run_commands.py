"""The commands that find, show, export and erase runs."""

import json
import re
import shutil
from types import SimpleNamespace

import pytest
from rich.cells import cell_len

from support.processes import ROOT
from support.shop import HOSTILE, write_shop

ADVICE = "OTEL_AGENT_CAPTURE=all"


@pytest.fixture(scope="module")
def shop(tmp_path_factory):
    folder = tmp_path_factory.mktemp("shop")
    resource = "service.name=api,service.version=1.0"
    ann, bob, eve = write_shop(folder, folder / "all.db", OTEL_AGENT_CAPTURE="all", OTEL_RESOURCE_ATTRIBUTES=resource)
    return SimpleNamespace(store=folder / "all.db", ann=ann, bob=bob, eve=eve)


@pytest.fixture
def cli(in_process, shop):
    return lambda *arguments, **options: in_process.cli(*arguments, "--store", shop.store, **options)


def first_column(output):
    return [line.split()[0] for line in output.splitlines()[1:] if line]


@pytest.mark.parametrize(
    ("options", "users"),
    [
        ("", "eve bob ann"),
        ("--reverse", "ann bob eve"),
        ("--sort score", "bob eve ann"),
        ("--scorer helpful", "bob ann eve"),
        ("--sort cost --reverse -n 1", "bob"),
        ("--user ann --tenant shop --service api --release 1.0 --tool find_order", "ann"),
        ("--tenant other", ""),
        ("--service worker", ""),
        ("--release 2.0", ""),
        ("--tool other", ""),
        ("--has-errors", "bob"),
        ("--run-status ok", "eve ann"),
        ("--error-type LookupError", "bob"),
        ("--trace {shop.ann}", "ann"),
        ("--trace-id {shop.eve:.9}", "eve"),
    ],
)
def test_runs_sessions_and_an_export_agree_on_filters_and_order(cli, shop, options, users):
    options = options.format(shop=shop).split()
    for command in ("runs", "sessions"):
        assert [it["user"] for it in json.loads(cli(command, *options, "--format", "json").stdout)] == users.split()
    assert [json.loads(line)["user"] for line in cli("export", "--runs", *options).stdout.splitlines()] == users.split()


def test_an_error_is_found_by_its_sample_or_by_its_group(cli, shop):
    assert cli("errors").stdout.endswith("order Z-9 is not in shard 7\n")
    (group,) = json.loads(cli("errors", "--format", "json").stdout)
    for message in (group["sample"], group["message"]):
        assert first_column(cli("runs", "--error", message).stdout) == [shop.bob]
    assert '{"order_id":"Z-9"}' in cli("show", group["last_event_id"]).stdout


def test_an_order_by_a_score_that_nothing_has_says_so(cli):
    assert "None of these has a score named 'helpfull'" in cli("runs", "--scorer", "helpfull").stdout


def test_a_failures_message_stands_once_where_it_arose(cli, shop):
    shown = cli("show", shop.bob[:10]).stdout
    assert re.search(r"agent support .* error ↑\n.*\n  step look up .* error ↑\n    tool find_order .*shard 7\n", shown)
    assert re.search(r"\n  score: helpful 0.1 +it never answered\n", shown)
    explained = cli("explain", shop.bob[:10]).stdout
    assert (shown.count("shard 7"), explained.count("shard 7"), "[api]" in shown) == (1, 1, False)
    events = cli("events", "--trace", shop.bob).stdout
    assert (events.count("passed up"), "0.1: it never answered" in events) == (2, True)


@pytest.mark.parametrize("what", ["s-ann", "{shop.ann}"])
def test_the_conversation_has_each_message_once(cli, shop, what):
    conversation = cli("show", what.format(shop=shop), "--messages").stdout.partition("── model")[2]
    assert re.findall("(.*):\n  │ (.*)", conversation) == [
        ("system", "You help with orders."),
        ("user", "Where is my parcel?"),
        ("assistant", '[call c1] find_order({"order_id":"A-1"})'),
        ("tool", "[result c1] A-1 has shipped"),
        ("assistant", "It is on its way."),
    ]


def test_one_call_shows_all_that_it_was_sent(cli, shop):
    last_call = re.findall(r"model gpt-4o-mini .* (\w{8})\n", cli("show", shop.ann).stdout)[-1]
    roles = re.findall("(.*):\n  │", cli("show", last_call, "--messages").stdout)
    assert roles == ["system", "user", "assistant", "tool", "assistant"]
    assert len(json.loads(cli("show", last_call, "--format", "json").stdout)["input_messages"]) == 4


def test_a_tool_call_that_no_message_answers_is_in_the_conversation(cli, shop):
    assert re.search(
        r'── tool find_order.*\narguments:\n.*"Z-9".*\nerror:\n.*shard 7', cli("show", shop.bob, "-m").stdout
    )


def test_a_word_that_is_said_again_is_not_taken_for_history(in_process, location):
    source = """
        import agent_otel as ao
        said = [{"role": "user", "content": "yes"}]
        with ao.agent("chat"):
            for number, kept in enumerate((9, 9, 2)):
                with ao.model("m") as call:
                    call.set_input(said[-kept:])
                    call.set_output(f"step {number}?")
                said += [{"role": "assistant", "content": f"step {number}?"}, said[0]]
    """
    in_process.run(source, OTEL_AGENT_STORE=location, OTEL_AGENT_CAPTURE="all")
    shown = in_process.cli("show", "--messages", "--store", location).stdout
    assert re.findall("│ (.*)", shown) == ["yes", "step 0?", "yes", "step 1?", "yes", "step 2?"]


def test_a_run_is_one_tree_across_services(in_process, location):
    caller = """
        import agent_otel as ao
        from opentelemetry import propagate
        with ao.agent("front"), ao.tool("enqueue"):
            propagate.inject(headers := {})
            print(headers["traceparent"])
    """
    worker = """
        import os, agent_otel as ao
        from opentelemetry import context, propagate
        context.attach(propagate.extract({"traceparent": os.environ["PARENT"]}))
        with ao.agent("back"), ao.tool("work"):
            pass
    """
    parent = in_process.run(caller, OTEL_AGENT_STORE=location, OTEL_SERVICE_NAME="api").stdout.strip()
    in_process.run(worker, OTEL_AGENT_STORE=location, OTEL_SERVICE_NAME="worker", PARENT=parent)
    shown = in_process.cli("show", parent.split("-")[1], "--store", location).stdout
    rows = re.findall(r"^( *(?:\[\w+\] )?(?:agent|tool) \w+)", shown, re.MULTILINE)
    assert rows == ["[api] agent front", "  tool enqueue", "    [worker] agent back", "      tool work"]


def test_a_session_wins_a_tie_with_a_trace(in_process, location):
    source = """
        import agent_otel as ao
        with ao.agent("first"):
            print(trace_id := ao.current_run().trace_id)
        with ao.session(trace_id[:8] + "-chat"), ao.agent("second"):
            pass
    """
    trace_id = in_process.run(source, OTEL_AGENT_STORE=location).stdout
    assert in_process.cli("show", trace_id[:8], "--store", location).stdout.startswith("Session")
    assert in_process.cli("show", trace_id[:9], "--store", location).stdout.startswith("Run")


COMMANDS = ["runs", "sessions", "search evil", "show {shop.eve} -m", "show s-eve -m", "events", "compare --by user"]


@pytest.mark.parametrize("command", COMMANDS)
def test_hostile_text_is_inert_and_fits_the_terminal(cli, shop, command):
    command = command.format(shop=shop).split()
    for width in (80, 120):
        lines = cli(*command, COLUMNS=width).stdout.split("\n")
        assert [line for line in lines if cell_len(line) > width or not line.isprintable()] == []
        assert [line for line in lines if line.startswith(("── model fake", "assistant: "))] == []
    assert not re.search(r"(?<!\\)(<b>|\*x|\[a\])|\x1b", cli(*command, "--format", "markdown").stdout)
    assert json.loads(cli(*command, "--format", "json").stdout)


def test_a_narrow_terminal_names_what_it_left_out_and_its_ids_still_work(cli, shop):
    shown = cli("runs", "--user", "ann", COLUMNS=80).stdout
    assert "No room for: release" in shown
    assert shop.ann in cli("show", first_column(shown)[0]).stdout


def test_an_export_has_named_runs_whole_and_in_order(cli, shop):
    result = cli("export", shop.eve[:10], shop.bob)
    eve, bob = map(json.loads, result.stdout.splitlines())
    assert (eve["trace_id"], eve["input"], eve["output"]) == (shop.eve, HOSTILE, "It is on its way.")
    assert [message["role"] for message in eve["messages"]] == ["system", "user", "assistant", "tool", "assistant"]
    assert (bob["status"], bob["scores"][0]["comment"], bob["mean_scores"]) == (
        "error",
        "it never answered",
        {"helpful": 0.1},
    )
    assert (bob["operations"][-1]["arguments"], result.stdout.count("You help with"), result.stderr) == (
        {"order_id": "Z-9"},
        2,
        "",
    )


def test_missing_content_names_the_setting(in_process, location):
    ann, *_ = write_shop(in_process.folder, location)
    for command in (["show", ann], ["show", "--messages"], ["search", "shipped"]):
        assert ADVICE in in_process.cli(*command, "--store", location).stdout
        as_json = in_process.cli(*command, "--store", location, "--format", "json")
        json.loads(as_json.stdout)
    assert ADVICE in as_json.stderr
    assert "3 of the 3" in in_process.cli("export", "--runs", "--store", location).stderr
    assert "No messages or tool results" in in_process.cli("show", ann, "--store", location).stdout


def test_erase_counts_and_asks_first(in_process, shop, tmp_path):
    store = shutil.copy(shop.store, tmp_path)

    def erase(*arguments, **options):
        return in_process.cli("erase", *arguments, "--store", store, **options)

    declined = erase("--user", "bob", input="n\n", check=False)
    assert (declined.returncode, "Erase 1 session, 1 run," in declined.stderr) == (1, True)
    assert "holds nothing of user 'bo'" in erase("--user", "bo").stdout
    assert re.match("Erased 1 session, 1 run, .*audit chain", erase("--user", "bob", input="y\n").stdout, re.DOTALL)
    assert json.loads(erase("--session", "s-eve", "--yes", "--format", "json").stdout)["runs"] == 1
    assert "It still ran" in erase("--user", "bob", "--yes").stdout
    assert first_column(in_process.cli("runs", "--store", store).stdout) == [shop.ann]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("show nothing", "no session, run or operation 'nothing'"),
        ("erase", "--user ID or --session ID"),
        ("erase --user a --session b", "--user ID or --session ID"),
        ("runs --sort cost --scorer helpful", "cannot go with --sort cost"),
        ("export --limit 1", "need --runs"),
        ("export --runs --format turtle", "is for events"),
        ("export 0123456789 -o out", "no run with the trace id"),
        ("export --runs --since soon -o out", "no time"),
        ("compare --by colour", "cannot group by"),
        ("compare --by user --baseline joe", "no side 'joe'"),
    ],
)
def test_a_mistake_is_one_line_and_writes_nothing(cli, in_process, arguments, cause):
    result = cli(*arguments.split(), check=False)
    (line,) = result.stderr.splitlines()
    assert (result.returncode, cause in line, (in_process.folder / "out").exists()) == (1, True, False)


def test_a_store_of_the_first_format_is_read_and_left_as_it_is(in_process, tmp_path):
    original = ROOT / "tests" / "fixtures" / "store-format-1.db"
    store = shutil.copy(original, tmp_path / "old.db")

    def cli(*arguments):
        return in_process.cli(*arguments, "--store", store).stdout

    (trace_id,) = first_column(cli("search", "a1b2c3d4e5101"))
    assert cli("show", trace_id).count("order 101 is not in shard") == 1
    assert ADVICE in cli("show", trace_id, "--messages")
    assert json.loads(cli("export", trace_id))["input"] == "Where is it?"
    assert "Cost is unknown for 1 of 2 runs in blue" in cli("compare", "--by", "team")
    assert store.read_bytes() == original.read_bytes()
