"""Commands that list running agents, and signal them."""

import time
from collections.abc import Sequence
from typing import Annotated

import typer

from agent_otel._cli.options import StoreOption, opened
from agent_otel._cli.output import Format, FormatOption, write, write_json, write_table
from agent_otel._control.agents import SignalType
from agent_otel._control.registry import OUTCOMES, RunningAgent, registry_of
from agent_otel._model.values import cut
from agent_otel._readers.formatting import dollars, duration, tokens

IdArgument = Annotated[str, typer.Argument(help="An agent's id, the start of it, or its name.")]
WaitOption = Annotated[float, typer.Option(min=0, max=86_400, help="Seconds to wait for the signal to be taken.")]
_WAIT_SECONDS = 3
_SESSION_LENGTH = 20
AGENT_COLUMNS = (
    *("id", "agent", "state", "team", "session", "host", "age", "operation"),
    *("models", "tools", "repeats", "tokens", "cost"),
)


def agent_row(agent: RunningAgent) -> tuple[str | int | None, ...]:
    return (
        *(agent.id, agent.agent, agent.state, agent.team, cut(agent.session_id, _SESSION_LENGTH), agent.host),
        *(duration(agent.age_seconds * 1000), agent.operation),
        *(agent.model_calls, agent.tool_calls, agent.repeats, tokens(agent), dollars(agent)),
    )


def ps(store: StoreOption = None, format: FormatOption = Format.terminal) -> None:
    """List the running agents. Their programs need OTEL_AGENT_CONTROL=true."""
    with opened(store) as source:
        agents = registry_of(source).agents()
    if format is Format.json:
        write_json(agents)
    elif agents:
        write_table(AGENT_COLUMNS, map(agent_row, agents), format)
    else:
        write("No agent is running. A program lists its agents here if it has OTEL_AGENT_CONTROL=true.")


def _signal(
    ids: Sequence[str], type: SignalType, text: str | None, store: str | None, wait: float, format: Format
) -> None:
    with opened(store, writes=True) as source:
        registry = registry_of(source)
        deadline = time.monotonic() + wait
        outcomes = {sent.agent_id: registry.outcome(sent, deadline) for sent in registry.send(ids, type, text)}
    if format is Format.json:
        write_json([{"id": agent_id, "signal": type, "outcome": outcome} for agent_id, outcome in outcomes.items()])
    else:
        for agent_id, outcome in outcomes.items():
            write(f"{agent_id}: {type} {OUTCOMES[outcome]}")


def pause(
    id: IdArgument, store: StoreOption = None, wait: WaitOption = _WAIT_SECONDS, format: FormatOption = Format.terminal
) -> None:
    """Make an agent wait at its next operation or checkpoint."""
    _signal([id], "pause", None, store, wait, format)


def resume(
    id: IdArgument, store: StoreOption = None, wait: WaitOption = _WAIT_SECONDS, format: FormatOption = Format.terminal
) -> None:
    """Let a paused agent go on."""
    _signal([id], "resume", None, store, wait, format)


def kill(
    id: IdArgument, store: StoreOption = None, wait: WaitOption = _WAIT_SECONDS, format: FormatOption = Format.terminal
) -> None:
    """Raise Killed in an agent at its next operation or checkpoint."""
    _signal([id], "kill", None, store, wait, format)


def direct(
    id: IdArgument,
    text: Annotated[str, typer.Argument(help="What its next checkpoint returns.")],
    store: StoreOption = None,
    wait: WaitOption = _WAIT_SECONDS,
    format: FormatOption = Format.terminal,
) -> None:
    """Send an agent a directive."""
    _signal([id], "direct", text, store, wait, format)


def connect(
    ids: Annotated[list[str], typer.Argument(help="Two or more agents.")],
    store: StoreOption = None,
    wait: WaitOption = _WAIT_SECONDS,
    format: FormatOption = Format.terminal,
) -> None:
    """Pass each agent's finished turns to the others, as directives."""
    _signal(ids, "connect", None, store, wait, format)
