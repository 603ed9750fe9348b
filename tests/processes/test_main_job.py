"""The main job, end to end, with no server but our own receiver."""

import re

from support.examples import check_example
from support.openai_program import PROGRAM, client_variables, served
from support.processes import ROOT


def test_the_readmes_command_shows_the_tree_tokens_and_cost(programs):
    programs.run(ROOT / "examples" / "support_agent.py")
    output = programs.cli("show").stdout
    assert re.search(
        r"\n  agent support .* 2,050 +400 +\$0\.000\d+\n(.*\n)*    tool find_order .* error: KeyError", output
    )


def test_the_first_runs_hint_works_as_it_is_printed(programs):
    source = "import agent_otel as ao; ao.tool(abs)(1); ao.refuse('no')"
    hint = programs.run(source, OTEL_AGENT_STORE="my runs.db").stderr
    assert "tool abs" in programs.call(["sh", "-c", hint.split("`")[1]]).stdout
    assert programs.cli("events", "--store", "my runs.db").stdout.split()[-2:] == ["refusal", "no"]


def test_a_real_stream_that_is_left_early_is_cancelled(programs, llm, receiver):
    source = """
        import gc
        import openai

        def stream():
            return openai.OpenAI().chat.completions.create(model="gpt-4o-mini", messages=[], stream=True)

        for _ in stream():
            break
        stream()
        with stream() as closed:
            next(closed)
        list(stream())
        gc.collect()
    """
    programs.run(source, **receiver.variables, **client_variables(llm))
    assert [receiver.total("mastra.model.requests.ended", status=it) for it in ("cancelled", "ok", "error")] == [
        3,
        1,
        0,
    ]


def test_the_support_agent(programs, receiver):
    check_example(programs, receiver)


def test_an_unchanged_openai_program_exports_exactly_what_the_server_served(programs, llm, any_receiver):
    programs.run(PROGRAM, **any_receiver.variables, **client_variables(llm))
    assert len(any_receiver.spans) == any_receiver.total("mastra.model.requests.ended") == len(llm.ledger) == 7
    assert any_receiver.total("mastra.model.errors.total", error_type="RateLimitError") == 1
    assert any_receiver.total("mastra.model.input.tokens") == served(llm, "input").total()
    assert any_receiver.total("mastra.model.output.tokens") == served(llm, "output").total()
    assert any_receiver.total("mastra.model.cost.usd") > 0
