"""A decorated thing still does all that it did, whatever it is."""

import asyncio
import copy
import dataclasses
import functools
import inspect
import pickle
import threading
import types
import weakref

import blinker
import celery
import click
import cloudpickle
import dill
import pydantic
import pytest

import agent_otel as ao

DECORATORS = {"bare": ao.tool, "named": ao.tool("named"), "plain span": ao.traced, "session": ao.session("s")}
every_decorator = pytest.mark.parametrize("decorate", DECORATORS.values(), ids=DECORATORS)
every_pickler = pytest.mark.parametrize("pickler", [pickle, cloudpickle, dill], ids=lambda module: module.__name__)


def names(telemetry):
    return [operation.name for operation in telemetry.operations]


@ao.session("s", team="acme", metadata={"unpicklable": threading.Lock()})
@ao.tool
def double(number, factor=2):
    return number * factor


def triple(number):
    return number * 3


@ao.tool
@functools.lru_cache
def cached(number):
    return number


@ao.tool
class Account:
    def __init__(self, balance):
        self.balance = balance

    @ao.tool
    def add(self, amount):
        return self.balance + amount

    @ao.tool
    @classmethod
    def above(cls, amount):
        return amount

    @classmethod
    @ao.tool
    def below(cls, amount):
        return amount

    @ao.tool
    @staticmethod
    def static(amount):
        return amount


class Adder:
    def __init__(self):
        self.added = [1]

    def __call__(self, number):
        return number + sum(self.added)


@every_decorator
def test_a_method_can_be_held_weakly(agent_telemetry, decorate):
    class Listener:
        @decorate
        def on_order(self, order):
            return order

    listener = Listener()
    signal = blinker.Signal()
    signal.connect(listener.on_order)
    reference = weakref.WeakMethod(listener.on_order)
    assert reference()(7) == 7
    assert signal.send(8) == [(listener.on_order, 8)]
    del listener
    assert (reference(), signal.send(9)) == (None, [])


@every_decorator
def test_introspection_sees_the_original(decorate):
    def plain(a, b=1, *, c=2): ...
    async def coroutine(a): ...
    def generator(a):
        yield

    async def async_generator(a):
        yield

    probes = [inspect.isfunction, inspect.iscoroutinefunction, inspect.isgeneratorfunction, inspect.isasyncgenfunction]
    probes += [inspect.signature, inspect.getfullargspec, lambda function: (function.__code__, function.__globals__)]
    for function in (plain, coroutine, generator, async_generator):
        before, after = (type("Owner", (), {"method": one})().method for one in (function, decorate(function)))
        assert [probe(decorate(function)) for probe in probes] == [probe(function) for probe in probes]
        assert [probe(after) for probe in probes] == [probe(before) for probe in probes]


def test_the_input_of_a_method_leaves_out_its_receiver(agent_telemetry):
    Account(1).add(2), Account.above(3), Account.below(4)
    with pytest.raises(TypeError):
        Account.below(5, 6)
    inputs = [operation.details.input for operation in agent_telemetry.operations]
    assert inputs == [{"balance": 1}, {"amount": 2}, {"amount": 3}, {"amount": 4}, {"args": [5, 6]}]


@every_pickler
def test_what_can_be_imported_is_pickled_by_name(pickler):
    for function in (double, cached, Account, Account.add, Account.static):
        assert pickler.loads(pickler.dumps(function)) is function


@pytest.mark.parametrize(
    "clone",
    [copy.copy, copy.deepcopy, *(lambda one, by=by: by.loads(by.dumps(one)) for by in (pickle, cloudpickle, dill))],
    ids=["copy", "deepcopy", "pickle", "cloudpickle", "dill"],
)
def test_a_copy_is_still_traced(agent_telemetry, clone):
    originals = [Account(1).add, Account.above, Account.below, *map(ao.tool, (triple, abs, Adder()))]
    originals.append(ao.tool(functools.partial(triple)))
    assert [clone(function)(2) for function in originals] == [3, 2, 2, 6, 2, 3, 6]
    assert names(agent_telemetry) == ["Account", "add", "above", "below", "triple", "abs", "Adder", "triple"]


SCRIPT = """
import agent_otel as ao

@ao.session("s", team="acme")
@ao.tool
def factorial(n, one=1):
    return n * factorial(n - 1) if n > 1 else one

@ao.tool("count")
def numbers(n):
    yield from range(n)

class Shop:
    @ao.tool
    def price(self, n):
        return n

def closure(offset):
    @ao.tool
    async def shifted(n):
        return n + offset
    return shifted

parcel = factorial, numbers, Shop().price, closure(10)
"""


@pytest.mark.parametrize(
    ("pickler", "call"), [(cloudpickle, "cloudpickle.dumps(parcel)"), (dill, "dill.dumps(parcel, recurse=True)")]
)
def test_a_scripts_functions_are_pickled_by_value_with_their_spans(agent_telemetry, programs, pickler, call):
    source = f"{SCRIPT}\nimport {pickler.__name__}, pickle\nprint({call}.hex())\n"
    source += "assert pickle.loads(pickle.dumps(factorial)) is factorial"
    factorial, numbers, price, shifted = pickler.loads(bytes.fromhex(programs.run(source, instrument=False).stdout))
    assert (factorial(2), list(numbers(2)), price(3), asyncio.run(shifted(1))) == (2, [0, 1], 3, 11)
    assert factorial.__qualname__ == "factorial"
    assert names(agent_telemetry) == ["factorial", "factorial", "count", "price", "shifted"]
    assert agent_telemetry.metric("mastra_tool_calls_ended", tenant="acme") == 2


def test_the_objects_of_functools_keep_their_methods(agent_telemetry):
    @ao.tool
    @functools.singledispatch
    def describe(value):
        return "thing"

    class Printer:
        @ao.tool
        @functools.singledispatchmethod
        def show(self, value):
            return "thing"

        @show.register
        def _(self, value: int):
            return "number"

        @ao.tool
        @functools.cache  # noqa: B019
        def width(self, columns):
            return columns

        wide = ao.tool(functools.partialmethod(lambda self, columns: columns, 120))

    describe.register(int, lambda value: "number")
    cached.cache_clear()
    assert (describe(1), Printer().show(1), Printer().width(80), Printer().wide()) == ("number", "number", 80, 120)
    assert (cached(1), cached(1), cached.cache_info().hits) == (1, 1, 1)
    assert names(agent_telemetry) == ["describe", "show", "width", "<lambda>", "cached", "cached"]


def test_a_class_stays_a_class(agent_telemetry):
    class Savings(Account):
        pass

    account = Savings(5)
    assert (type(Account), isinstance(account, Account), str(inspect.signature(Account))) == (type, True, "(balance)")
    assert pickle.loads(pickle.dumps(Account(6))).balance == 6
    assert names(agent_telemetry) == ["Account", "Account"]


@ao.step
@pytest.fixture
def above():
    yield "above"  # noqa: PT022


@pytest.fixture
@ao.step
def below():
    yield "below"  # noqa: PT022


def test_pytest_finds_a_decorated_fixture(agent_telemetry, above, below):
    assert (above, below) == ("above", "below")
    assert agent_telemetry.metric("mastra_step_runs_started") == 2


def test_a_celery_task_and_a_click_command_are_traced_when_their_framework_calls_them(agent_telemetry):
    app = celery.Celery(set_as_current=False)

    @ao.workflow
    @app.task(bind=True, shared=False)
    def nightly(self, number):
        return self.request.is_eager, number

    @ao.workflow
    @click.command
    def report():
        return 2

    assert app.tasks[nightly.name].apply((1,)).get() == (True, 1)
    assert click.Group(commands=[report]).main(["report"], standalone_mode=False) == 2
    assert names(agent_telemetry) == ["nightly", "report"]


def test_an_unknown_frameworks_tool_is_traced_by_its_layout_once(agent_telemetry):
    @dataclasses.dataclass(frozen=True)
    class Tool:
        name: str
        description: str
        function: object

    tool = Tool("lookup", "", triple)
    assert ao.tool(ao.tool(tool)) is tool
    assert (tool.function(1), names(agent_telemetry)) == (3, ["lookup"])


def test_a_tool_class_has_its_calls_traced_and_one_entry_point_may_use_the_other(agent_telemetry):
    @ao.tool
    class Countdown:
        name = "countdown"
        description = ""

        def _run(self, number):
            return number and self._run(number - 1)

        async def _arun(self, number):
            return self._run(number)

    assert (asyncio.run(Countdown()._arun(0)), names(agent_telemetry)) == (0, ["countdown"])
    assert (Countdown()._run(1), len(agent_telemetry.operations)) == (0, 3)


class Settings(pydantic.BaseModel):
    name: str = "settings"


@pytest.mark.parametrize("decorate", [ao.tool, ao.tool("named"), ao.traced], ids=["bare", "named", "plain span"])
@pytest.mark.parametrize("target", [object(), types.SimpleNamespace(), Settings()])
def test_what_cannot_be_traced_comes_back_with_one_line(agent_telemetry, warnings, decorate, target):
    assert decorate(target) is target
    assert decorate(target) is target
    (line,) = warnings()
    assert type(target).__name__ in line


@pytest.mark.parametrize("kind", [Settings, dict])
def test_a_class_with_no_constructor_of_its_own_is_traced_and_left_unchanged(agent_telemetry, kind):
    decorated = ao.tool(kind)

    class Derived(decorated):
        pass

    assert (decorated(), isinstance(kind(), decorated), issubclass(Derived, kind)) == (kind(), True, True)
    assert names(agent_telemetry) == [kind.__name__]
