"""Whether a span only repeats one that encloses it."""

import functools
import re

from agent_otel._dialects.base import Reading
from agent_otel._model import keys
from agent_otel._pipeline.group import Group
from agent_otel._pipeline.node import Node

# What frameworks call an agent that was given no name.
_NO_NAME = ("", "agent", "invokeagent", "langgraph", "strandsagents")


def plain_name(name: str | None) -> str:
    return _plain((name or "")[:256])


@functools.lru_cache(maxsize=1024)
def _plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name).lower()


def is_within_call(node: Node, reading: Reading, outer: Group) -> bool:
    """A model span beneath another is the same call, or one of several attempts at it."""
    ended_before = not outer.open_spans and node.start_ns > (outer.operation.end_ns or 0)
    if reading.stands_alone and node.source in outer.sources:
        return False
    return outer.operation.kind == "model" and outer.embedding == reading.embedding and not ended_before


def is_another_attempt(node: Node, parent: Node, outer: Group) -> bool:
    """Two libraries may each put a span beneath the parent for one call. One library does so only for two calls."""
    if not parent.wraps_call:
        return False
    overlaps = outer.open_inner_spans > 0 or node.start_ns < outer.inner_end_ns
    return node.source in outer.inner_sources or not overlaps


def repeated_group(node: Node, reading: Reading, enclosing: Group) -> Group | None:
    """The enclosing operation that another library, or a decorator of ours, has traced as well."""
    # Frameworks put a workflow and steps of their own around an agent.
    outer = enclosing.agent_above if reading.kind == "agent" and enclosing.agent_above else enclosing
    if not outer.open_spans or (node.source in outer.sources and not reading.repeats_parent):
        return None
    kind = outer.operation.kind
    if kind != reading.kind and not (reading.chain and kind in ("workflow", "agent")):
        return None
    name = plain_name(reading.name)
    is_nameless = name in _NO_NAME and kind in ("workflow", "agent") and keys.SCOPE in outer.sources
    return outer if is_nameless or name == plain_name(outer.operation.name) else None
