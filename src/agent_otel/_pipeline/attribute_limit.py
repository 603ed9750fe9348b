"""Chooses what a span keeps when it ends with more attributes than the SDK's limit allows.

Some libraries write each message as several attributes, so a long chat passes the default of 128. The SDK would drop
the oldest or the newest, which hold the span's kind, model, session and usage.
"""

import re

from opentelemetry.attributes import BoundedAttributes

from agent_otel._dialects import registry
from agent_otel._dialects.base import Attributes
from agent_otel._model import content, keys

_LIST_INDEX = re.compile(r"\.(\d{1,9})(?:\.|$)")
_ANSWER = re.compile("output|completion|choices")
_NAMESPACES = ("gen_ai.", "llm.", "openinference.", "agent_otel.", "session.", "user.id", "error.")


def within_limit(attributes: Attributes, limit: int) -> Attributes:
    if registry.MARKERS.isdisjoint(attributes):
        return BoundedAttributes(limit, attributes)  # not agent-related after all, so the SDK chooses
    dropped = set(sorted(attributes, key=_worth)[: len(attributes) - limit])
    return {key: value for key, value in attributes.items() if key not in dropped}


def _worth(key: str) -> tuple[int, int]:
    """The earliest messages of the prompt go first, so that the latest question and the answer stay."""
    if item := _LIST_INDEX.search(key):
        return bool(_ANSWER.search(key, 0, item.start())), int(item[1])
    if content.is_content_key(key):
        return 2, 0
    if key in registry.MARKERS or key == keys.STATUS:
        return 5, 0
    if key.startswith(_NAMESPACES):
        return 4, 0
    return 3, 0
