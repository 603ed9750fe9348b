"""Reads LangChain's run metadata, for the dialects of the libraries that trace LangChain.

LangChain calls most things a chain, so only this metadata tells an agent from a step.
"""

from agent_otel._dialects.base import Reading, SpanView


def refine(reading: Reading, agent_name: str | None, graph_node: str | None) -> Reading:
    """Correct a reading with the agent and the graph node that the metadata names."""
    if reading.kind in ("agent", "step"):
        if reading.name == agent_name:
            reading.kind = "agent"
            reading.chain = False
        elif reading.name == graph_node:  # a node is taken for an agent when its name holds "agent"
            reading.kind = "step"
            reading.chain = True
    if agent_name and reading.kind != "agent":
        reading.agent = agent_name
        reading.agent_is_certain = True
    return reading


def guess(span: SpanView, agent_beneath: str | None) -> Reading:
    """Guess from its name what an open span is. It stays blank until it ends, but the runs beneath need labels now."""
    if span.name == agent_beneath:
        return Reading("agent", span.name)
    if span.own_parent is None and "agent" in span.name.lower():
        return Reading("agent", span.name, tentative=True)
    return Reading("step", span.name, tentative=True, chain=True)
