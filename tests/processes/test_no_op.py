"""Without an SDK every call works and prints nothing. These tests also run with no OTel package installed."""

import pytest

import agent_otel as ao

EVERY_CALL = """
    import asyncio, sys
    import agent_otel as ao

    def numbers():
        yield 1
    async def answer():
        return 42
    def broken():
        raise KeyError("mine")

    async def main():
        for make in (ao.workflow, ao.step, ao.agent, ao.tool, ao.model, ao.processor, ao.traced):
            assert (make(abs)(-1), list(make("n")(numbers)()), await make(answer)()) == (1, [1], 42)
            try:
                make(broken)()
            except KeyError as error:
                assert error.args == ("mine",)
            else:
                raise AssertionError
        async with ao.session("s", team="t"), ao.turn("hi"), ao.model("m") as call:
            call.usage(input=1, output=2), call.set_input(1), call.set_output(2), call.set_attribute("k", 1)
            call.fail(KeyError()), call.span.set_attribute("k", 1)
        with ao.start_span("s", {"k": 1}) as span:
            assert not span.is_recording()
            span.add_event("e"), ao.record_exception(KeyError())
        ao.counter("c").add(1), ao.histogram("h").record(1), ao.gauge("g").set(1)
        ao.score("s", 1), ao.feedback("f", "text"), ao.event("e", a=1), ao.decision("d"), ao.refuse("r")

    assert not any(name.startswith("opentelemetry") for name in sys.modules)
    asyncio.run(main())
    assert (ao.get_tracer() is not None) == ao.otel_available()
"""


def test_every_call_works_and_prints_nothing(programs):
    result = programs.run(EVERY_CALL, instrument=False)
    assert (result.stdout, result.stderr) == ("", "")


@pytest.mark.skipif(ao.otel_available(), reason="needs an environment without OpenTelemetry")
def test_a_feature_that_needs_the_extra_names_it(programs):
    source = "import agent_otel\nhandle = agent_otel.configure()\nassert handle.flush()\nhandle.shutdown()"
    (line,) = programs.run(source, instrument=False).stderr.splitlines()
    assert "agent-otel[otel]" in line
    with pytest.raises(ImportError, match=r"agent-otel\[otel\]"):
        import agent_otel.sdk  # noqa: F401
