"""The six decorators and context managers."""

import asyncio
import copy
import functools
import gc
import inspect
import pickle
import typing

import pydantic
import pytest
from opentelemetry import trace

import agent_otel as ao

STEMS = {
    "workflow": "workflow_runs",
    "step": "step_runs",
    "agent": "agent_runs",
    "tool": "tool_calls",
    "model": "model_requests",
    "processor": "processor_calls",
}


def outcomes(telemetry):
    return [(operation.name, operation.status) for operation in telemetry.operations]


def current_name():
    return getattr(trace.get_current_span(), "name", None)


@ao.tool
def search(query: str, limit: int = 3) -> list[str]:
    """Find things."""
    return [query] * limit


class Shop:
    @ao.tool
    def price(self, item):
        return len(item)

    @ao.tool
    @classmethod
    def open(cls):
        return cls

    @ao.tool
    @staticmethod
    async def hours():
        return 24


@pytest.mark.parametrize("kind", STEMS)
def test_every_kind_in_every_form(agent_telemetry, kind):
    make = getattr(ao, kind)

    def x():
        return 1

    async def later():
        async with make("x"):
            pass
        return 1

    with make("x") as handle:
        assert handle.span is trace.get_current_span()
    assert make(x)() + make()(x)() + make(name="x")(lambda: 1)() + asyncio.run(later()) == 4
    assert agent_telemetry.metric(f"mastra_{STEMS[kind]}_ended_total", status="ok", **{kind: "x"}) == 5
    assert agent_telemetry.metric(f"mastra_{kind}_duration_ms_count") == 5


def test_spans_follow_the_conventions_and_carry_no_content(agent_telemetry):
    with ao.agent("support"), ao.model("gpt-4o-mini", provider="openai") as call:
        call.set_input("a private question")
        call.usage(input=1000, output=200, cache_read=600, reasoning=50)
    model, agent = agent_telemetry.spans
    assert (agent.name, model.name, model.kind) == ("invoke_agent support", "chat gpt-4o-mini", trace.SpanKind.CLIENT)
    assert dict(model.attributes) == {
        "agent_otel.kind": "model",
        "gen_ai.operation.name": "chat",
        "gen_ai.request.model": "gpt-4o-mini",
        "gen_ai.provider.name": "openai",
        "gen_ai.usage.input_tokens": 1000,
        "gen_ai.usage.output_tokens": 200,
        "gen_ai.usage.cache_read.input_tokens": 600,
        "gen_ai.usage.reasoning.output_tokens": 50,
    }
    assert agent_telemetry.operations[0].details.input == "a private question"


def test_arguments_and_results_ride_on_the_operation(agent_telemetry):
    search("tea", limit=1)
    with ao.workflow("w", audit="full"), ao.step("s", reads="cart", writes=["total"]):
        pass
    tool, step, workflow = (operation.details for operation in agent_telemetry.operations)
    assert (tool.input, tool.output) == ({"query": "tea", "limit": 1}, ["tea"])
    assert (step.reads, step.writes, workflow.audit) == (("cart",), ("total",), "full")
    assert agent_telemetry.metric("mastra_step_runs_ended", step="s", workflow="w") == 1


def test_methods(agent_telemetry):
    assert (Shop().price("tea"), Shop.open(), asyncio.run(Shop.hours())) == (3, Shop, 24)
    assert outcomes(agent_telemetry) == [("price", "ok"), ("open", "ok"), ("hours", "ok")]


def test_a_decorated_function_keeps_what_frameworks_build_a_schema_from():
    assert str(inspect.signature(search)) == "(query: str, limit: int = 3) -> list[str]"
    assert (search.__name__, search.__doc__, typing.get_type_hints(search)["query"]) == ("search", "Find things.", str)
    assert pydantic.TypeAdapter(search).json_schema()["required"] == ["query"]
    assert inspect.iscoroutinefunction(Shop.hours)


def test_a_decorated_function_can_be_pickled_and_copied():
    assert pickle.loads(pickle.dumps(search)) is search
    assert pickle.loads(pickle.dumps(Shop().price))("tea") == 3
    assert pickle.loads(pickle.dumps(Shop.price))(Shop(), "tea") == 3
    assert pickle.loads(pickle.dumps(ao.tool(abs)))(-1) == 1
    assert copy.deepcopy([search, Shop().price])[1]("tea") == 3


def test_an_exception_passes_unchanged_and_is_an_error(agent_telemetry):
    error = KeyError("gone")

    @ao.tool
    def broken():
        raise error

    with pytest.raises(KeyError) as caught:
        broken()
    with ao.tool("quiet") as call:
        call.fail(TimeoutError("slow"))
    assert caught.value is error
    assert agent_telemetry.metric("mastra_tool_errors_total", tool="broken", error_type="KeyError") == 1
    assert agent_telemetry.metric("mastra_tool_errors_total", tool="quiet", error_type="TimeoutError") == 1
    assert [event.name for event in agent_telemetry.spans[0].events] == ["exception"]


def test_a_coroutine_behind_a_plain_wrapper_is_timed_to_its_end(agent_telemetry):
    async def work():
        return current_name()

    assert asyncio.run(ao.tool(functools.wraps(work)(lambda: work()))()) == "execute_tool work"
    assert agent_telemetry.operations[0].details.output == "execute_tool work"


def test_a_generator_is_covered_is_not_current_in_the_consumer_and_takes_send_and_throw(agent_telemetry):
    @ao.agent
    def talk():
        heard = yield current_name()
        with ao.model("m"):
            try:
                yield heard
            except KeyError:
                yield current_name()
        return "bye"

    stream = talk()
    assert (next(stream), current_name()) == ("invoke_agent talk", None)
    assert (stream.send("hello"), current_name()) == ("hello", None)
    assert (stream.throw(KeyError()), outcomes(agent_telemetry)) == ("chat m", [])
    with pytest.raises(StopIteration, match="bye"):
        next(stream)
    assert outcomes(agent_telemetry) == [("m", "ok"), ("talk", "ok")]


def test_an_async_generator_does_the_same(agent_telemetry):
    @ao.agent
    async def talk():
        heard = yield current_name()
        try:
            yield heard
        except KeyError:
            yield current_name()
        raise ValueError

    async def listen():
        stream = talk()
        assert (await anext(stream), current_name()) == ("invoke_agent talk", None)
        assert await stream.asend("hello") == "hello"
        assert (await stream.athrow(KeyError()), outcomes(agent_telemetry)) == ("invoke_agent talk", [])
        await anext(stream)

    with pytest.raises(ValueError):  # noqa: PT011
        asyncio.run(listen())
    assert outcomes(agent_telemetry) == [("talk", "error")]


@ao.agent("stream")
def numbers():
    yield from range(3)


@ao.agent("stream")
async def slow_numbers():
    with ao.model("m"):
        try:
            yield 1
            yield 2
        finally:
            await asyncio.sleep(0)


def test_a_stream_that_is_left_early_or_dropped_unread_is_cancelled_once(agent_telemetry, warnings):
    for _ in numbers():
        break
    numbers()
    slow_numbers()
    cycle = [numbers()]
    cycle.append(cycle)
    next(cycle[0])
    del cycle
    gc.collect()
    assert (outcomes(agent_telemetry), warnings()) == ([("stream", "cancelled")] * 4, [])


@pytest.mark.parametrize("how", ["closed from another task", "left early", "still open as the loop closes"])
def test_an_async_stream_that_is_cut_short_is_cancelled_once(agent_telemetry, warnings, how):
    kept = []

    async def main():
        stream = slow_numbers()
        await anext(stream)
        if how == "closed from another task":
            await asyncio.ensure_future(stream.aclose())
        elif how == "left early":
            del stream
            await asyncio.sleep(0.01)
        else:
            kept.append(stream)
        assert current_name() is None

    asyncio.run(main())
    assert (outcomes(agent_telemetry), warnings()) == ([("m", "cancelled"), ("stream", "cancelled")], [])


@pytest.mark.parametrize("ours", [True, False])
def test_a_task_cancelled_inside_a_model_call(agent_telemetry, ours):
    attributes = {"gen_ai.operation.name": "chat", "gen_ai.request.model": "m"}

    @ao.agent("a")
    async def run():
        with ao.model("m") if ours else trace.get_tracer("library").start_as_current_span("s", attributes=attributes):
            await asyncio.sleep(60)

    async def main():
        task = asyncio.create_task(run())
        await asyncio.sleep(0)
        task.cancel()
        await task

    with pytest.raises(asyncio.CancelledError):
        asyncio.run(main())
    assert outcomes(agent_telemetry) == [("m", "cancelled"), ("a", "cancelled")]
    assert agent_telemetry.metric("mastra_model_errors_total") == 0


def test_a_pause_for_approval_is_no_error(agent_telemetry):
    class GraphBubbleUp(Exception):
        pass

    class NeedsApproval(GraphBubbleUp):
        pass

    attributes = {"gen_ai.operation.name": "execute_tool", "gen_ai.tool.name": "pay"}
    tracer = trace.get_tracer("library")
    with pytest.raises(NeedsApproval), ao.agent("a"), tracer.start_as_current_span("s", attributes=attributes):
        raise NeedsApproval
    assert outcomes(agent_telemetry) == [("pay", "interrupted"), ("a", "interrupted")]
    assert agent_telemetry.spans[1].status.is_ok


def test_one_context_manager_serves_overlapping_tasks(agent_telemetry):
    block = ao.tool("shared")

    async def use(fails, turns):
        with block as call:
            call.set_attribute("fails", fails)
            for _ in range(turns):
                await asyncio.sleep(0)
            if fails:
                raise KeyError

    async def main():
        await asyncio.gather(use(True, 1), use(False, 3), return_exceptions=True)

    asyncio.run(main())
    assert [(span.attributes["fails"], span.status.is_ok) for span in agent_telemetry.spans] == [
        (True, False),
        (False, True),
    ]


def test_a_generator_that_the_application_holds_or_has_started_is_left_alone(agent_telemetry):
    shared = (number for number in range(3))

    def echo():
        heard = None
        while True:
            heard = yield heard

    @ao.tool
    def primed():
        generator = echo()
        next(generator)
        return generator

    next(ao.tool(lambda: shared)())
    assert (list(shared), primed().send("hello")) == ([1, 2], "hello")


def test_properties(agent_telemetry):
    class Cart:
        @ao.tool
        @property
        def size(self):
            return 2

        @ao.step("total")
        @functools.cached_property
        def total(self):
            return 7

    assert (Cart().size, Cart().total, outcomes(agent_telemetry)) == (2, 7, [("size", "ok"), ("total", "ok")])


def test_a_call_made_while_handling_a_cancellation_is_not_cancelled(agent_telemetry):
    attributes = {"gen_ai.operation.name": "execute_tool", "gen_ai.tool.name": "clean_up"}
    try:
        raise asyncio.CancelledError
    except asyncio.CancelledError:
        trace.get_tracer("library").start_span("s", attributes=attributes).end()
    assert outcomes(agent_telemetry) == [("clean_up", "ok")]


def test_an_applications_own_exception_named_cancelled_is_an_error(agent_telemetry):
    class Cancelled(Exception):
        pass

    with pytest.raises(Cancelled), ao.tool("order"):
        raise Cancelled
    assert outcomes(agent_telemetry) == [("order", "error")]
