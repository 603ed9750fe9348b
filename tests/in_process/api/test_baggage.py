"""What `OTEL_AGENT_PROPAGATE` sends and believes."""

import textwrap

import pytest
from opentelemetry import propagate
from opentelemetry.propagators.composite import CompositePropagator
from opentelemetry.trace.propagation.tracecontext import TraceContextTextMapPropagator

PRELUDE = """
import contextlib
from opentelemetry import baggage, context, propagate, trace
import agent_otel as ao

@contextlib.contextmanager
def request(header):
    token = context.attach(propagate.extract({"baggage": header}))
    yield
    context.detach(token)

def sent(**headers):
    propagate.inject(headers)
    return headers.get("baggage")

def call():
    ao.tool("lookup")(abs)(1)
"""


@pytest.fixture
def run(in_process, receiver):
    def run(source, mode, instrument=True, **variables):
        source = PRELUDE + textwrap.dedent(source)
        return in_process.run(source, instrument, OTEL_AGENT_PROPAGATE=mode, **receiver.variables, **variables)

    return run


def values(receiver, *keys):
    return [tuple(map(span.attributes.get, keys)) for span in receiver.spans if span.name == "execute_tool lookup"]


@pytest.mark.parametrize(
    ("mode", "header", "team"),
    [
        ("", "cart=3", None),
        ("send", "cart=3,agent_otel.session=own", None),
        ("accept", "cart=3", "acme"),
        ("both", "cart=3,agent_otel.session=own,agent_otel.team=acme,agent_otel.agent=front", "acme"),
    ],
)
def test_each_mode(run, receiver, mode, header, team):
    source = """
        with request("agent_otel.team=acme, cart=3,agent_otel.agent=front,agent_otel.session=s"), ao.session("own"):
            call()
            print(sent())
    """
    assert run(source, mode).stdout == f"{header}\n"
    assert values(receiver, "session.id", "agent_otel.team") == [("own", team)]


def test_the_user_is_on_every_span_and_no_metric(run, receiver):
    source = """
        with ao.session("chat", user=73519), ao.session(None, team="acme"), ao.agent("a"):
            trace.get_tracer("library").start_span("query").end()
    """
    run(source, "none")
    assert [span.attributes["user.id"] for span in receiver.spans] == ["73519"] * 2
    assert [pair.key for pair in receiver.points("mastra.agent.runs.ended")[0].attributes if "user" in pair.key] == []


def test_a_local_session_wins_but_an_earlier_caller_does_not(run, receiver):
    source = """
        with request("agent_otel.team=acme,agent_otel.user=first"), ao.session(None, team="acme"):
            later = propagate.extract({"baggage": "agent_otel.team=globex,agent_otel.user=second"})
            with trace.get_tracer("mcp").start_as_current_span("handle", later):  # `later` is never current
                call()
                with ao.session("own"):
                    call()
                print(sent())
    """
    assert run(source, "both").stdout == "agent_otel.team=acme,agent_otel.user=second\n"
    assert values(receiver, "agent_otel.team", "user.id") == [("acme", "second")] * 2


def test_the_accepted_agent_labels_the_work_and_delegates(run, receiver, in_process, location):
    source = """
        with request("agent_otel.agent=front"):
            call()
            ao.agent("billing")(call)()
    """
    run(source, "accept", OTEL_AGENT_STORE=location)
    assert [receiver.total("mastra.tool.calls.ended", agent=agent) for agent in ("front", "billing")] == [1, 1]
    exported = in_process.cli("export", OTEL_AGENT_STORE=location).stdout.splitlines()
    assert ['"front"' in line for line in exported if '"delegation"' in line] == [True]


def test_values_stay_text_and_are_bounded(run, receiver):
    source = r"""
        with ao.session("007", team="a+b, c=d;é\r\n%41", user="u" * 257):
            header = sent()
        with request(f"{header},agent_otel.project={'p' * 257},agent_otel.label.x=1,agent_otel.user=%00%ff;ttl=1"):
            call()
        for header in (7, {"agent_otel.team": "a"}, "agent_otel.team", "agent_otel.team=a," + "x" * 8192):
            with contextlib.suppress(TypeError, AttributeError), request(header):  # the stock propagator's
                ao.tool("other")(abs)(1)
    """
    errors = run(source, "both").stderr
    keys = ("session.id", "agent_otel.team", "agent_otel.project", "agent_otel.label.x", "user.id")
    assert values(receiver, *keys) == [("007", "a+b, c=d;é\r\n%41", None, None, "\ufffd\ufffd")]
    assert receiver.total("mastra.tool.calls.ended", tenant="a") == 0
    assert "the user is not sent" in errors
    assert "the project is not accepted" in errors
    assert receiver.total("agent.otel.dropped.total", reason="baggage_too_large") == 3


def test_the_applications_baggage_comes_first(run):
    source = """
        with ao.session("chat"):
            print(sent(baggage="by=hand,agent_otel.team=stale"))
            context.attach(baggage.set_baggage("a", "x" * 4090, baggage.set_baggage("b", "x" * 4090)))
            print([member[0] for member in sent().split(",")])
    """
    result = run(source, "send")
    assert result.stdout == "by=hand,agent_otel.session=chat\n['b', 'a']\n"
    assert "no room" in result.stderr


def test_it_needs_no_baggage_propagator_and_adds_none(run, monkeypatch):
    monkeypatch.setattr(propagate, "_HTTP_TEXT_FORMAT", CompositePropagator([TraceContextTextMapPropagator()]))
    source = """
        with request("agent_otel.team=acme,cart=3"):
            context.attach(baggage.set_baggage("private", "1"))
            print(sent())
    """
    assert run(source, "both").stdout == "agent_otel.team=acme\n"


def test_a_propagator_that_was_fetched_earlier_carries_it_until_shutdown(run):
    source = """
        from starlette.responses import Response

        propagator = propagate.get_global_textmap()
        before = dict(vars(propagator)), dict(vars(Response))
        telemetry = ao.configure()
        with ao.session("chat"):
            propagator.inject(headers := {})
            telemetry.shutdown()
            print(headers["baggage"], sent(), (vars(propagator), dict(vars(Response))) == before)
    """
    assert run(source, "both", instrument=False).stdout == "agent_otel.session=chat None True\n"


def test_a_sessions_limits_stay_with_its_request_and_its_background_task(run):
    source = """
        import asyncio
        from starlette.background import BackgroundTask

        def spend():
            try:
                call(), call()
            except ao.LimitExceeded as error:
                print(error.limit)

        for header in ("cart=3", "agent_otel.team=acme"):
            with ao.session("chat", limits={"tool_calls": 1}), request(header):
                task = BackgroundTask(spend)
            asyncio.run(task())
    """
    assert run(source, "accept").stdout == "tool_calls\n" * 2
