"""Limits on a run. `frameworks/` stops real ones, and `servers/` shows that a server survives it."""

import contextlib
import pickle
import time

import pytest
from opentelemetry import trace

import agent_otel as ao

from support.harness import genai
from support.layered_calls import LANGCHAIN, end, usage

DIME = {"gen_ai.usage.cost": 0.1}


@pytest.fixture
def limited(make_harness, monkeypatch, agent_telemetry):
    def make(limits=None, **settings):
        for name, value in {"limits": limits, **settings}.items():
            if value is not None:
                monkeypatch.setenv(f"OTEL_AGENT_{name.upper()}", value)
        return make_harness()

    return make


def call(harness, parent, layers, is_nested=True, result=None):
    """One model call, as each of these libraries traces it. Returns once the provider has had the request."""
    spans = []
    try:
        for scope in layers:
            above = spans[-1] if spans and is_nested else parent
            spans.append(harness.start(None if scope == LANGCHAIN else genai("model", "m"), above, scope))
    except ao.LimitExceeded:
        for span in reversed(spans):
            span.end()
        raise
    for span in reversed(spans):
        end(span, usage() | (result or {}))


def requests_until_stopped(harness, *how, most=10, **options):
    agent = harness.start(genai("agent", "a"), scope="framework")
    requests = 0
    with contextlib.suppress(ao.LimitExceeded):
        for _ in range(most):
            call(harness, agent, *how, **options)
            requests += 1
        harness.start(scope=LANGCHAIN, parent=agent).end()  # the last steps of a good run
    agent.end()
    return requests


STACKS = [
    (["client"], True),
    (["framework", "client"], True),
    (["framework", "client"], False),
    (["framework", "framework", "client"], True),
    ([LANGCHAIN, "client"], False),
]


@pytest.mark.parametrize(("layers", "is_nested"), STACKS)
@pytest.mark.parametrize("limits", ["model_calls=3", "tokens=330", "tokens=250", "cost_usd=0.3"])
def test_the_provider_sees_three_requests_and_a_run_that_needs_three_finishes(limited, limits, layers, is_nested):
    harness = limited(limits)
    assert requests_until_stopped(harness, layers, is_nested, result=DIME) == 3
    assert requests_until_stopped(harness, layers, is_nested, result=DIME, most=3) == 3
    found = harness.settle()
    assert [found.total("agent.runs.ended", status=status) for status in ("refused", "ok")] == [1, 1]
    assert found.labels("limits.exceeded") == [{"limit": limits.split("=")[0], "action": "stop", "agent": "a"}]
    assert (found.total("model.requests.ended"), found.running()) == (6, {})


@pytest.mark.parametrize("limits", ["model_calls=3", "cost_usd=0.3"])
def test_blank_spans_are_stopped_one_call_late(limited, limits):
    harness = limited(limits)
    assert requests_until_stopped(harness, [LANGCHAIN], result=DIME) == 4
    assert requests_until_stopped(harness, [LANGCHAIN], result=DIME, most=3) == 3
    assert harness.settle().total("agent.runs.ended", status="ok") == 1


def test_calls_in_flight_count(limited):
    harness = limited("model_calls=3")
    agent = harness.start(genai("agent", "a"))
    in_flight = [harness.start(genai("model", "m"), agent) for _ in range(3)]
    with pytest.raises(ao.LimitExceeded, match="model_calls=3 of OTEL_AGENT_LIMITS: 3 used") as stop:
        harness.start(genai("model", "m"), agent)
    for span in (*in_flight, agent):
        span.end()
    copied = pickle.loads(pickle.dumps(stop.value))
    assert (copied.limit, copied.allowed, copied.used, str(copied)) == ("model_calls", 3, 3, str(stop.value))
    assert isinstance(copied, ao.Killed)


def test_bare_calls_share_the_span_around_them_and_agents_do_not(limited, warnings):
    harness = limited("model_calls=2")
    request = harness.start({"http.route": "/"})
    for _ in range(3):
        agent = harness.start(genai("agent", "a"), request)
        call(harness, agent, ["client"], result=DIME), call(harness, agent, ["client"], result=DIME)
        agent.end()
    call(harness, request, ["client"], result=DIME), call(harness, request, ["client"], result=DIME)
    with pytest.raises(ao.LimitExceeded):
        call(harness, request, ["client"])
    assert warnings() == []
    call(harness, None, ["client"], result=DIME)
    assert ["no span around it" in line for line in warnings()] == [True]


def test_only_agent_work_is_stopped_and_then_for_good(limited):
    harness = limited("tool_calls=0")
    agent = harness.start(genai("agent", "a"))
    try:
        harness.start(genai("tool", "t"), agent)
    except ao.LimitExceeded:
        harness.start({"db.system": "postgresql"}, agent).end()
        harness.start(genai("tool", "clean up"), agent).end()
        with pytest.raises(ao.LimitExceeded):
            harness.start(genai("model", "m"), agent)
    harness.start({"db.system": "postgresql"}, agent).end()
    with pytest.raises(ao.LimitExceeded):
        harness.start(genai("model", "m"), agent)
    agent.end()
    found = harness.settle()
    assert (found.total("limits.exceeded"), found.labels("tool.calls.started")) == (
        1,
        [{"tool": "clean up", "agent": "a"}],
    )


def test_seconds(limited, monkeypatch):
    harness = limited("seconds=60")
    agent = harness.start(genai("agent", "a"))
    harness.start(genai("tool", "t"), agent).end()
    monkeypatch.setattr(time, "time_ns", lambda: agent.start_time + 61 * 10**9)
    with pytest.raises(ao.LimitExceeded, match="seconds=60 of OTEL_AGENT_LIMITS: 61 used"):
        harness.start(genai("tool", "t"), agent)


@pytest.mark.parametrize(("is_known_at_start", "allowed"), [(True, 3), (False, 4)])
def test_repeats_of_another_librarys_tool(limited, is_known_at_start, allowed):
    harness = limited("repeats=3")
    agent = harness.start(genai("agent", "a"))
    made = []
    with pytest.raises(ao.LimitExceeded, match="repeats=3"):  # noqa: PT012
        for city in ["Paris"] * 3 + ["Rome"] + ["Paris"] * 9:
            arguments = {"gen_ai.tool.call.arguments": f'{{"city": "{city}"}}'}
            end(harness.start(genai("tool", "t") | (arguments if is_known_at_start else {}), agent), arguments)
            made.append(city)
    assert len(made) == 4 + allowed


def test_warn_records_once_and_raises_nothing(limited):
    harness = limited("model_calls=3", limit_action="warn")
    assert requests_until_stopped(harness, ["client"]) == 10
    found = harness.settle()
    assert (found.total("limits.exceeded", action="warn"), found.total("agent.runs.ended", status="ok")) == (1, 1)


@pytest.mark.parametrize(
    ("limits", "attributes", "line"),
    [
        ("cost_usd=1", usage(), "cannot see a call to 'm', which has no price"),
        ("tokens=1", genai("model", "m"), "cannot see a call to 'm', which reported no usage"),
        ("repeats=1", genai("tool", "t"), "cannot see a call of 't'"),
    ],
)
def test_what_a_limit_cannot_see_is_one_line(limited, warnings, limits, attributes, line):
    harness = limited(limits)
    agent = harness.start(genai("agent", "a"))
    for _ in range(3):
        harness.start(attributes, agent).end()
    assert sum(line in warning for warning in warnings()) == 1


@ao.tool
def search(query):
    return query


def ask():
    with ao.model("gpt-4o-mini", provider="openai") as request:
        request.usage(input=1_000_000, output=0)  # $0.15


def test_the_tightest_of_nested_limits_wins_and_strikes_only_what_is_beneath_it(agent_telemetry):
    @ao.agent("inner", limits={"model_calls": 2, "cost_usd": 100, "seconds": None})
    def inner():
        while True:
            ask()

    stops = []

    @ao.workflow("outer", limits={"cost_usd": 0.7})
    def outer():
        while len(stops) < 9:
            try:
                inner()
            except ao.LimitExceeded as error:
                stops.append(error.limit)
                if error.limit == "cost_usd":
                    raise

    with pytest.raises(ao.LimitExceeded, match=r"cost_usd=0\.7 of limits=") as stop:
        outer()
    assert (stops, stop.value.used) == (["model_calls", "model_calls", "cost_usd"], 0.75)
    assert agent_telemetry.metric("mastra_model_requests_ended") == 5


def test_a_workflow_that_handles_its_agents_stop_ends_well(agent_telemetry):
    with ao.workflow("w"), contextlib.suppress(ao.LimitExceeded), ao.agent("a", limits={"repeats": 2}):
        for query in "aabaaa":
            search(query)
    statuses = [(operation.kind, operation.status) for operation in agent_telemetry.operations]
    assert statuses == [("tool", "ok")] * 5 + [("agent", "refused"), ("workflow", "ok")]


def test_a_sessions_limits_hold_over_its_runs_and_count_twins_once(agent_telemetry):
    def traced_twice():
        chain = trace.get_tracer(LANGCHAIN).start_span("ChatOpenAI")
        try:
            end(trace.get_tracer("client").start_span("chat", attributes=genai("model", "m")), usage())
        finally:
            end(chain, usage())

    made = 0
    with pytest.raises(ao.LimitExceeded), ao.session("s", limits={"model_calls": 3}):  # noqa: PT012
        for _ in range(9):
            traced_twice()
            made += 1
    assert made == 3
    with ao.session("s", limits={"model_calls": 3}):
        traced_twice()


@pytest.mark.parametrize(
    ("limits", "cause"),
    [
        ({"cost": 2}, "'cost' is no limit; did you mean cost_usd"),
        ({"tokens": "many"}, "a number, 0 or more, for tokens"),
        ({"model_calls": 1.5}, "a whole number for model_calls"),
        ({"seconds": -1}, "0 or more"),
        ({"cost_usd": float("nan")}, "0 or more"),
    ],
)
def test_a_bad_limit_is_named(in_process, limits, cause):
    for given_to in (ao.agent, ao.workflow, ao.session):
        with pytest.raises(ValueError, match=cause):
            given_to("name", limits=limits)
    with pytest.raises(ValueError, match=cause):
        ao.configure(limits=limits)
    variable = {"OTEL_AGENT_LIMITS": ",".join(f"{key}={value}" for key, value in limits.items())}
    assert cause in in_process.run("pass", **variable).stderr


RUNS = """
    import contextlib, time, agent_otel as ao

    for name, calls, seconds in (("short", 1, 0), ("many", 4, 0), ("slow", 1, 0.3)):
        with contextlib.suppress(ao.LimitExceeded), ao.agent(name):
            time.sleep(seconds)
            for _ in range(calls):
                with ao.model("gpt-4o-mini", provider="openai") as call:
                    call.usage(1_000_000, 0)
"""


@pytest.mark.parametrize(
    ("variables", "kept"),
    [
        ({"ALWAYS_ABOVE": "cost_usd=0.5"}, {"many": 4}),
        ({"ALWAYS_ABOVE": "model_calls=4,seconds=0.25", "ALWAYS_ERROR": "false"}, {"slow": 1}),
        ({"LIMITS": "model_calls=3", "ALWAYS_ERROR": "false"}, {"many": 3}),
        ({"LIMITS": "model_calls=3", "LIMIT_ACTION": "warn"}, {"many": 4}),
    ],
)
def test_the_whole_trace_is_kept_at_any_rate(in_process, receiver, variables, kept):
    settings = {f"OTEL_AGENT_{name}": value for name, value in variables.items()}
    in_process.run(RUNS, OTEL_TRACES_SAMPLER="always_off", **settings, **receiver.variables)
    agents = [span.attributes["gen_ai.agent.name"] for span in receiver.spans]
    assert {agent: agents.count(agent) - 1 for agent in agents} == kept


def test_a_threshold_for_sampling_brings_no_warning_about_limits(limited, warnings):
    call(limited(always_above="model_calls=4"), None, ["client"], result=DIME)
    assert warnings() == []


@pytest.mark.parametrize("around", ["a tracing SDK's plain span", "a tool", "a run that has ended"])
def test_one_run_does_not_pay_for_another(limited, around):
    harness = limited("model_calls=2")
    if around == "a tracing SDK's plain span":
        outer = harness.start({"logfire.msg": "batch"}, scope="logfire")
    elif around == "a tool":
        outer = harness.start(genai("tool", "t"))
    else:  # such as the one that happened to start a worker
        outer = harness.start(genai("agent", "first"))
        outer.end()
    for _ in range(3):
        agent = harness.start(genai("agent", "a"), outer)
        for _ in range(2):
            call(harness, agent, ["client"])
        agent.end()
    assert harness.settle().total("agent.runs.ended", agent="a", status="ok") == 3


def test_work_that_outlives_a_stopped_run_stays_stopped(limited):
    harness = limited("model_calls=0")
    with harness.start(genai("agent", "a")) as agent, pytest.raises(ao.LimitExceeded):
        call(harness, agent, ["client"])
    with pytest.raises(ao.LimitExceeded):
        harness.start(genai("agent", "straggler"), agent)


@pytest.mark.parametrize("argument", [lambda _: object(), lambda number: bytes([number]), lambda _: "__REDACTED__"])
def test_arguments_that_only_look_alike_are_no_repeats(agent_telemetry, warnings, argument):
    with ao.agent("a", limits={"repeats": 2}):
        for number in range(5):
            search(argument(number))
    assert agent_telemetry.metric("mastra_tool_calls_ended") == 5
    assert ["cannot see a call of 'search'" in line for line in warnings()] == [True]


@pytest.mark.parametrize("limits", ["model_calls=3", "tokens=330"])
def test_calls_that_are_traced_afterwards_are_stopped_at_the_next_tool(limited, warnings, limits):
    harness = limited(limits)
    agent = harness.start(genai("agent", "a"))
    requests = 0
    with pytest.raises(ao.LimitExceeded):  # noqa: PT012
        for _ in range(9):
            requests += 1
            end(harness.start(parent=agent, scope="litellm", name="litellm_request"), usage())
            harness.start(genai("tool", "t"), agent).end()
    assert (requests, sum("made too late" in line for line in warnings())) == (4, 1)


def test_steps_that_no_run_encloses_share_the_span_around_them(limited):
    harness = limited("model_calls=2")
    request = harness.start({"http.route": "/"})
    retrievals = [harness.start({"gen_ai.operation.name": "retrieval"}, request) for _ in range(3)]
    call(harness, retrievals[0], ["client"]), call(harness, retrievals[1], ["client"])
    with pytest.raises(ao.LimitExceeded):
        call(harness, retrievals[2], ["client"])


def test_a_bad_limit_does_not_lift_the_others(in_process):
    source = """
        import agent_otel as ao

        try:
            with ao.agent("loop"):
                for number in range(10):
                    ao.tool(abs)(number)
        except ao.LimitExceeded as stop:
            print(stop.limit, number)
    """
    result = in_process.run(source, OTEL_AGENT_LIMITS="cost=2,tool_calls=3")
    assert result.stdout == "tool_calls 3\n"
    assert "did you mean cost_usd? The rest of it applies." in result.stderr
