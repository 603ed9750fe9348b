"""Reads CrewAI's own spans, and corrects what OpenInference, Traceloop and OpenLIT say of it.

An agent is named by its role. A task that was given no name is named by its prompt, which must not become a label.
"""

from agent_otel._dialects import genai
from agent_otel._dialects.base import Dialect, Reading, SpanView
from agent_otel._dialects.fields import first_text, plain_name
from agent_otel._model import keys
from agent_otel._model.operation import Kind

_ROLE = "crewai.agent.role"
# By the span's name, since after a failed call the agent's and the task's spans say that they are calls too.
_SPANS: dict[str, tuple[Kind, tuple[str, ...]]] = {
    "execute crew": ("workflow", (keys.WORKFLOW_NAME, "crewai.crew.name")),
    "execute flow": ("workflow", (keys.WORKFLOW_NAME, "crewai.flow.name", "crewai.subject")),
    "execute task": ("step", ("crewai.task.name",)),
    "call method": ("step", ("crewai.method.name", "crewai.subject")),
    "execute agent": ("agent", (_ROLE,)),
    "call tool": ("tool", (keys.TOOL_NAME,)),
    "call llm": ("model", (keys.REQUEST_MODEL,)),
}
_EXECUTOR = "invoke_workflow AgentExecutor"


def read(span: SpanView) -> Reading | None:
    if span.name not in _SPANS:
        return None
    attributes = span.attributes
    kind, name_keys = _SPANS[span.name]
    name = first_text(attributes, *name_keys)
    if kind == "model":
        reading = genai.describe(kind, name, attributes)
    else:
        if name is not None and name == attributes.get("crewai.task.description"):
            name = None
        reading = Reading(kind, plain_name(name, span.name.partition(" ")[2]) if name or span.ended else None)
    reading.tentative = name is None
    reading.conversation_id = None  # the task's id
    reading.agent = None
    if kind != "agent" and (role := first_text(attributes, _ROLE)):
        reading.agent = _role(role)
        reading.agent_is_certain = True
    elif kind == "agent" and name is not None:
        reading.name = _role(name)
    return reading


def _role(text: str) -> str:
    """One from a YAML file ends in a line break."""
    return " ".join(text.split())


def for_openinference(reading: Reading, span: SpanView) -> Reading:
    """Its spans are `ROLE.TASK.method`, `CREW.kickoff`, `Flow_UUID.kickoff` and `Flow_UUID.method`."""
    owner, _, method = span.name.rpartition(".")
    if reading.kind == "agent":
        reading.name = _role(first_text(span.attributes, "graph.node.id") or span.name.partition(".")[0])
    elif reading.kind == "tool" and reading.name == span.name:
        reading.name = owner
    elif reading.kind == "step" and "kickoff" in method:
        reading.name = plain_name(owner, "crew")
        reading.kind = "workflow"
        reading.chain = False
    elif reading.kind == "step":
        reading.name = plain_name(first_text(span.attributes, "flow.node.name") or method, "step")
    return reading


def for_traceloop(span: SpanView) -> Reading | None:
    """For its spans of a crew, a task and an agent, which all say `invoke_agent`. None for any other."""
    stem, _, suffix = span.name.rpartition(".")
    if span.name == "crewai.workflow":
        name = first_text(span.attributes, "crewai.crew.name")
        return Reading("workflow", plain_name(name, "crew"), tentative=name is None)
    if suffix == "task":
        return Reading("step", "task", chain=True)
    if suffix == "agent":
        reading = genai.describe("agent", _role(stem), span.attributes)
        reading.usage = None  # a running total over the agent's life
        return reading
    return None


def for_openlit(reading: Reading, span: SpanView) -> Reading | None:
    """It calls each method of a flow an agent, and CrewAI runs every agent as a flow of internal methods."""
    if _EXECUTOR in (span.name, span.own_parent):
        return None
    if reading.kind == "agent" and not reading.tentative and keys.AGENT_NAME not in span.attributes:
        reading.kind = "step"
    elif reading.kind == "agent" and reading.name is not None:
        reading.name = _role(reading.name)
    return reading


DIALECT = Dialect(read, scopes=("crewai",))
