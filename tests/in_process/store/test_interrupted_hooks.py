"""An observer's hook that is interrupted runs again. The store, the audit chain and control must come out the same."""

import functools
import json
import sys

import pytest

from agent_otel import audit
from agent_otel._audit.observer import AuditObserver
from agent_otel._control.observer import AgentsObserver
from agent_otel._store.observer import StoreObserver
from agent_otel.store import open_store

RUNS = 120  # one for each call and return in the longest hook, and some to spare
PROGRAM = f"""
    import contextlib, agent_otel as ao
    from support.processes import wait_for
    from agent_otel._control.registry import registry_of
    from agent_otel.store import open_store

    with ao.workflow("all", audit="off"), open_store() as store:
        for number in range({RUNS}):
            with contextlib.suppress(KeyError), ao.agent("outer", audit="standard"), ao.agent("inner"):
                with ao.model("gpt-4o-mini", provider="openai") as call:
                    call.usage(1_000_000, 0)
                ao.tool("fails")({{}}.pop)("key")
        ao.decision("done", chosen="stop")
        ao.configure().flush(30)
        with ao.step("last"):
            (agent,) = wait_for(lambda: [it for it in registry_of(store).agents() if it.operation == "step last"])
            assert len(registry_of(store).agents()) == 1
        print([agent.input_tokens, round(agent.cost_usd, 6), agent.unpriced_requests])
"""


class Interruption(BaseException):
    pass


def interrupted_then_repeated(hook, completed):
    """In the nth run, the hook is interrupted at its nth call or return in the observer's own package."""
    package = hook.__module__.rpartition(".")[0]
    seen = {}

    @functools.wraps(hook)
    def twice(observer, operation):
        left = seen[operation.name] = seen.get(operation.name, 0) + 1

        def interrupt(frame, event, _argument):
            nonlocal left
            is_leaving_the_hook = event == "return" and frame.f_code is hook.__code__
            if frame.f_globals["__name__"].startswith(package) and event != "c_call" and not is_leaving_the_hook:
                left -= 1
                if not left:
                    raise Interruption

        try:
            sys.setprofile(interrupt)
            hook(observer, operation)
        except Interruption:
            hook(observer, operation)
        else:
            completed.add((hook.__qualname__, operation.name))
        finally:
            sys.setprofile(None)

    return twice


@pytest.fixture
def completed(monkeypatch):
    """The hooks that, for an operation of some name, once ran to their end: so every earlier moment was tried."""
    found = set()
    for observer in (StoreObserver, AuditObserver, AgentsObserver):
        for name in vars(observer).keys() & {"started", "ended", "usage_known", "cost_known"}:
            monkeypatch.setattr(observer, name, interrupted_then_repeated(getattr(observer, name), found))
    return found


def test_nothing_is_lost_counted_twice_or_left_running(in_process, location, completed):
    variables = {"OTEL_AGENT_STORE": location, "OTEL_AGENT_AUDIT": "chain", "OTEL_AGENT_CONTROL": "true"}
    result = in_process.run(PROGRAM, OTEL_AGENT_CORRELATION_ID="c", **variables)
    assert {("StoreObserver.ended", "inner"), ("AuditObserver.ended", "outer")} <= completed
    assert json.loads(result.stdout) == [RUNS * 1_000_000, pytest.approx(RUNS * 0.15), 0]
    with open_store(location) as store:
        (session,) = store.list_sessions()
        assert (session.status, session.llm_calls, session.tool_calls, session.errors) == ("ok", RUNS, RUNS, RUNS)
        assert {operation.status for operation in store.get_session_detail(session.id).operations} == {"ok", "error"}
        assert store.events(status="running") == []
        assert [error.count for error in store.find_errors()] == [RUNS]
    runs = audit.show("c", in_process.folder / "chain")
    assert [[entry.get("status") for entry in run.entries] for run in runs] == [
        ["error", "error", "ok", "error"]
    ] * RUNS
