"""Reads LlamaIndex's own spans, and corrects what OpenInference and Traceloop say of it.

All three trace the same dispatcher, which has a span for each of many methods, named `Class.method`. Most are the
framework's inner workings, and are left out.
"""

from agent_otel._dialects.base import Attributes, Dialect, Reading, SpanView
from agent_otel._dialects.fields import first_text
from agent_otel._dialects.provider_usage import provider_usage

_INNER_CLASSES = ("BaseWorkflowAgent", "Splitter", "NodeParser", "RefineProgram")
_AGENT_METHODS = (
    *("init_run", "setup_agent", "run_agent_step", "parse_agent_output", "call_tool", "aggregate_tool_results"),
    *("get_response", "aget_response"),
)
_CALL_METHODS = ("chat", "complete", "stream_chat", "stream_complete")
_AROUND_CALLS = ("predict", "stream", "structured_predict", "stream_structured_predict", "predict_and_call")
_RAW = "response.raw."


def read(span: SpanView) -> Reading | None:
    owner, method = _class_and_method(span.name)
    if method.startswith("_"):
        return None
    if owner.endswith("Tool") and method == "call":
        return Reading("tool", owner)
    if method.startswith("get_") and "embedding" in method:
        return _read_call(span, Reading("model", None, embedding=True))
    if method in _CALL_METHODS and not owner.endswith(("Engine", "Agent")):
        return _read_call(span, Reading("model", None, ends_early=method.startswith("stream")))
    if method in _AROUND_CALLS:
        return None
    return by_name(span.name)


def by_name(span_name: str) -> Reading | None:
    """For a span that is neither a model call nor a tool call."""
    owner, _, method = span_name.rpartition(".")
    if method.startswith("_") or method in _AGENT_METHODS or owner.endswith(_INNER_CLASSES):
        return None
    if method != "run":
        return Reading("step", span_name, chain=True)
    if owner.endswith("Agent"):
        return Reading("agent", owner)
    return Reading("step", owner, chain=True)


def _class_and_method(span_name: str) -> tuple[str, str]:
    """The method without the `a` of an asynchronous one."""
    owner, _, method = span_name.rpartition(".")
    return owner, method.removeprefix("a")


def _read_call(span: SpanView, reading: Reading) -> Reading:
    """The model is on the event of the call's start, and the provider's response on that of its end, flattened."""
    reading.tentative = not span.ended
    for event in span.events:
        fields = event.attributes or {}
        if event.name.endswith("StartEvent"):
            reading.name = first_text(fields, "model_dict.model_name", "model_dict.model")
            reading.model = reading.name
        elif event.name.endswith("EndEvent"):
            reading.response_model = first_text(fields, f"{_RAW}model", f"{_RAW}model_version")
            reading.response_id = first_text(fields, f"{_RAW}id", f"{_RAW}response_id")
            reading.usage = provider_usage(_unflattened_usage(fields))
            if (tier := first_text(fields, f"{_RAW}service_tier")) != "null":
                reading.service_tier = tier
    return reading


def _unflattened_usage(fields: Attributes) -> Attributes:
    usage: dict[str, object] = {}
    details: dict[str, dict[str, object]] = {}
    for key, value in fields.items():
        if key.startswith((f"{_RAW}usage.", f"{_RAW}usage_metadata.")) and value != "null":
            name, _, detail = key.split(".", 3)[3].partition(".")
            if detail:
                details.setdefault(name, {})[detail] = value
            else:
                usage[name] = value
    return usage | details


def for_openinference(reading: Reading, span: SpanView) -> Reading | None:
    method = _class_and_method(span.name)[1]
    if reading.kind == "model":
        if method.startswith("_prepare"):  # called a model span, but it only builds the request
            return None
        reading.ends_early = method.startswith("stream")
        reading.tentative = reading.ends_early and not span.ended
        return reading
    if reading.kind != "step":
        return reading
    named = by_name(span.name)
    if named is not None:
        named.session_id = reading.session_id
    return named


def guess_for_openinference(span: SpanView) -> Reading | None:
    """Its spans are blank until they end. One that may be a model or a tool call is left until then."""
    reading = read(span)
    if reading is None or reading.kind in ("model", "tool"):
        return None
    return reading


def for_traceloop(reading: Reading, span: SpanView) -> Reading | None:
    """Its spans are `Class.workflow` and `Class.task`, with no method. A tool call is the agent's task around it."""
    owner = span.name.rpartition(".")[0]
    if tool := first_text(span.attributes, "tool.name"):
        return Reading("tool", tool)
    if span.own_parent == span.name or owner.endswith((*_INNER_CLASSES, "Tool")):
        return None
    if span.own_parent == f"{owner}.workflow":  # a step of that workflow, which has no name here
        return None
    reading.name = owner
    if reading.kind == "workflow" and owner.endswith("Agent"):
        reading.kind = "agent"
        reading.tentative = False
    return reading


DIALECT = Dialect(read, scopes=("llamaindex.",))
