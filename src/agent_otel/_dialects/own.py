"""Reads the spans of our own decorators."""

from agent_otel._dialects import genai
from agent_otel._dialects.base import Attributes, Dialect, Reading
from agent_otel._dialects.fields import first_text
from agent_otel._model import keys
from agent_otel._model.operation import KINDS

# With these keys alone, there is nothing to read but a kind and a name.
_BARE = frozenset((keys.KIND, keys.NAME, keys.OPERATION, keys.TOOL_NAME, keys.WORKFLOW_NAME, keys.READS, keys.WRITES))
_BARE_AGENT = _BARE | {keys.AGENT_NAME}


def read_attributes(attributes: Attributes) -> Reading | None:
    kind = attributes[keys.KIND]
    if kind not in KINDS:
        return None
    name = first_text(attributes, *genai.NAME_KEYS.get(kind, (keys.NAME,)))
    bare_keys = _BARE
    if kind == "agent":
        bare_keys = _BARE_AGENT
    if bare_keys.issuperset(attributes):
        return Reading(kind, name)
    return genai.describe(kind, name, attributes)


DIALECT = Dialect(lambda span: read_attributes(span.attributes), markers=(keys.KIND,), rank=0)
