"""Decorated context managers, returned streams, sessions as decorators, and interruptions of our wrappers."""

import asyncio
import contextlib
import contextvars
import gc
import inspect
import itertools
import sys
import traceback

import pytest
from opentelemetry import context, trace

import agent_otel as ao


def outcomes(telemetry):
    return [(operation.name, operation.status) for operation in telemetry.operations]


def current_name():
    return getattr(trace.get_current_span(), "name", None)


def current_session():
    with ao.start_span("probe") as span:
        return span.attributes.get("session.id")


def stack(is_above, ours, theirs):
    if is_above:
        return lambda function: ours(theirs(function))
    return lambda function: theirs(ours(function))


in_both_orders = pytest.mark.parametrize("is_above", [True, False], ids=["above", "below"])


@in_both_orders
def test_the_span_of_a_context_manager_covers_its_block(agent_telemetry, is_above):
    @stack(is_above, lambda function: ao.session("s")(ao.tool(function)), contextlib.contextmanager)
    def connection(name):
        with contextlib.suppress(KeyError):
            yield name

    @connection("as a decorator")
    def query():
        raise KeyError

    with connection("db") as name:
        assert (name, current_name(), current_session()) == ("db", "execute_tool connection", "s")
        assert outcomes(agent_telemetry) == []
    with pytest.raises(ZeroDivisionError), connection("db"):
        raise ZeroDivisionError
    query()
    assert [status for _name, status in outcomes(agent_telemetry)] == ["ok", "error", "ok"]
    assert (current_name(), agent_telemetry.metric("mastra_tool_calls_started")) == (None, 3)


@in_both_orders
def test_so_does_that_of_an_async_context_manager(agent_telemetry, is_above):
    @stack(is_above, ao.tool("db"), contextlib.asynccontextmanager)
    async def connection():
        with ao.session("inner"), contextlib.suppress(KeyError):
            yield 1

    async def use(error):
        async with connection() as value:
            assert (value, current_name(), current_session()) == (1, "execute_tool db", "inner")
            raise error
        assert current_name() is None

    asyncio.run(use(KeyError))
    with pytest.raises(ZeroDivisionError):
        asyncio.run(use(ZeroDivisionError))
    assert outcomes(agent_telemetry) == [("db", "ok"), ("db", "error")]


def test_the_span_of_an_async_function_covers_the_generator_that_it_returns(agent_telemetry):
    async def chunks():
        yield current_name()

    @ao.model("m")
    async def request(is_async):
        return chunks() if is_async else (current_name() for _ in range(1))

    async def main():
        streams = [await request(True), await request(False)]
        assert outcomes(agent_telemetry) == []
        assert [chunk async for chunk in streams[0]] == list(streams[1]) == ["chat m"]

    asyncio.run(main())
    assert outcomes(agent_telemetry) == [("m", "ok")] * 2


def test_a_stream_object_is_returned_as_it_is(agent_telemetry):
    stream = iter([1])

    @ao.model("m")
    async def request():
        return stream

    assert (asyncio.run(request()) is stream, outcomes(agent_telemetry)) == (True, [("m", "ok")])


def test_a_generator_that_is_held_nearby_comes_back_itself(agent_telemetry):
    class Feed:
        @ao.tool
        def open(self):
            self.lines = (line for line in "ab")
            return self.lines

    feed = Feed()
    lines = feed.open()
    assert lines is feed.lines is ao.tool(lambda: lines)() is ao.tool(lambda given: given)(lines)


def test_a_generator_that_is_held_out_of_sight_is_closed_only_on_request(agent_telemetry):
    async def letters():
        for letter in "abc":
            yield letter

    held = {"sync": (letter for letter in "abc"), "closed": (letter for letter in "abc"), "async": letters()}
    fetch = ao.tool(held.get)

    async def main():
        await anext(fetch("async"))
        while len(agent_telemetry.operations) < 3:
            await asyncio.sleep(0)
        return [letter async for letter in held["async"]]

    next(fetch("sync"))
    with contextlib.closing(fetch("closed")) as stream:
        next(stream)
    assert (list(held["sync"]), list(held["closed"]), asyncio.run(main())) == (["b", "c"], [], ["b", "c"])


def test_a_returned_generator_that_nothing_else_holds_is_cleaned_up_when_dropped(agent_telemetry):
    cleaned = []

    def lines():
        try:
            yield 1
        finally:
            cleaned.append(current_name())

    async def async_lines():
        try:
            yield 1
        finally:
            await asyncio.sleep(0)
            cleaned.append("async")

    async def main():
        await anext(ao.tool("t")(lambda: async_lines())())
        while len(cleaned) < 2:
            await asyncio.sleep(0)

    next(ao.tool("t")(lambda: lines())())
    asyncio.run(asyncio.wait_for(main(), 10))
    assert (cleaned, outcomes(agent_telemetry)) == (["execute_tool t", "async"], [("t", "cancelled")] * 2)


def test_a_session_decorates_every_kind_of_function_and_many_calls_at_once(agent_telemetry):
    in_session = ao.session("s", team="acme")

    @in_session
    def generator():
        yield current_session()

    @in_session
    async def async_generator():
        yield current_session()

    @in_session
    @ao.turn("hello")
    async def coroutine(turns):
        for _ in range(turns):
            await asyncio.sleep(0)
        with ao.tool("t") as call:
            return call.span.attributes["agent_otel.turn.id"]

    async def main():
        assert [(inside, current_session()) async for inside in async_generator()] == [("s", None)]
        return await asyncio.gather(coroutine(3), coroutine(1), coroutine(2))

    assert (in_session(current_session)(), current_session()) == ("s", None)
    assert [(inside, current_session()) for inside in generator()] == [("s", None)]
    assert len(set(asyncio.run(main()))) == 3
    assert agent_telemetry.metric("mastra_tool_calls_ended", tenant="acme") == 3


def test_a_session_and_a_turn_without_arguments_keep_the_function(agent_telemetry):
    assert ao.session(ao.turn(ao.tool(abs)))(-1) == 1
    assert "agent_otel.turn.id" in agent_telemetry.spans[0].attributes


def is_ours(frame):
    return frame.f_globals["__name__"].startswith("agent_otel._api")


def test_no_finalizer_runs_for_a_stream_that_was_read(agent_telemetry):
    @ao.tool
    def numbers():
        yield 1

    called = set()
    gc.collect()
    sys.setprofile(lambda frame, *_: is_ours(frame) and called.add(frame.f_code.co_name))
    try:
        list(numbers())
        after_reading = set(called)
        numbers()
    finally:
        sys.setprofile(None)
    assert ("__del__" in after_reading, "__del__" in called) == (False, True)


class TimeLimit(BaseException):
    pass


def run_interrupted(function, at):
    """Raise where Python runs signal handlers, as a function starts and after it returns. False if it never came."""
    points = itertools.count()

    def interrupt(frame, event, _argument):
        caller = frame.f_back
        is_resumed = frame.f_code.co_flags & (inspect.CO_GENERATOR | inspect.CO_COROUTINE | inspect.CO_ASYNC_GENERATOR)
        is_finalizer = any(outer.f_code.co_name == "__del__" for outer, _ in traceback.walk_stack(frame))
        is_a_point = event in ("call", "return") and is_ours(caller) and not is_resumed and not is_finalizer
        if is_a_point and next(points) == at:
            raise TimeLimit

    sys.setprofile(interrupt)
    try:
        function()
    except TimeLimit:
        return True
    finally:
        sys.setprofile(None)
    assert next(points) <= at, "the interruption was swallowed"
    return False


@ao.tool
async def awaited():
    pass


@ao.tool
def stream():
    yield 1


def block():
    with ao.tool("t"):
        pass


def drive():
    with contextlib.suppress(StopIteration):
        awaited().send(None)


@pytest.mark.filterwarnings("ignore:coroutine .* was never awaited")
@pytest.mark.parametrize(
    "function", [ao.tool(gc.isenabled), ao.session("s")(gc.isenabled), block, drive, lambda: list(stream())]
)
def test_an_interruption_anywhere_in_our_wrapper_leaves_no_context_attached(agent_telemetry, function):
    def attempt(at):
        before = context.get_current()
        was_interrupted = run_interrupted(function, at)
        assert context.get_current() is before, at
        return was_interrupted

    at = 0
    while contextvars.copy_context().run(attempt, at):
        at += 1
    gc.collect()
    assert at > 10
