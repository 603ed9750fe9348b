"""The spans of our own decorators."""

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
    is_bare = (_BARE_AGENT if kind == "agent" else _BARE).issuperset(attributes)
    return Reading(kind, name) if is_bare else genai.describe(kind, name, attributes)


DIALECT = Dialect(lambda span: read_attributes(span.attributes), markers=(keys.KIND,), rank=0)
