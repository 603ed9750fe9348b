"""Hyperscan is loaded late, and a program redacts the same with it, without it, and in a forked child."""

import pytest

SOURCE = """
    import os, sys
    {before}
    from opentelemetry import trace
    import agent_otel as ao

    telemetry = ao.configure()

    def chat(length):
        trace.get_tracer("library").start_span("chat", attributes={{"a": "word " * length + "token=a1"}}).end()
        assert telemetry.flush(30)
        print(sys.modules.get("hyperscan") is not None, flush=True)

    chat(1000)
    chat(100_000)
    if os.fork() == 0:
        chat(100_000)
        os._exit(0)
    os.wait()
"""


@pytest.mark.parametrize("is_installed", [True, False])
def test_long_texts_are_redacted(programs, receiver, is_installed):
    before = "sys.modules['hyperscan'] = None"
    if is_installed:
        pytest.importorskip("hyperscan")
        before = ""
    variables = receiver.variables | {"PYTHONWARNINGS": "ignore:This process"}  # of a fork beside threads
    result = programs.run(SOURCE.format(before=before), instrument=False, **variables)
    assert (result.stdout.split(), result.stderr) == (["False", str(is_installed), str(is_installed)], "")
    assert [span.attributes["a"][-16:] for span in receiver.spans] == ["token=[REDACTED]"] * 3
