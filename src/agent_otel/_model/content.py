"""The attribute keys and event names under which libraries write prompts, results and the text of errors."""

import functools
import json
import re
from collections.abc import Iterable, Mapping

TOOL_ARGUMENTS = "gen_ai.tool.call.arguments"
TOOL_RESULT = "gen_ai.tool.call.result"
TURN_INPUT = "agent_otel.turn.input"

# The first of each that a span has is its operation's input, or output.
INPUT_KEYS = (
    TOOL_ARGUMENTS,
    "input.value",
    "traceloop.entity.input",
    "langfuse.observation.input",
    "tool_arguments",
    "tool.arguments",
    "mlflow.spanInputs",
    "haystack.agent.step.tool.input",
    "gen_ai.input.messages",
    "gen_ai.workflow.input",
    "gcp.vertex.agent.tool_call_args",
    "input",
)
OUTPUT_KEYS = (
    TOOL_RESULT,
    "output.value",
    "traceloop.entity.output",
    "langfuse.observation.output",
    "tool_response",
    "mlflow.spanOutputs",
    "haystack.agent.step.tool.output",
    "gen_ai.output.messages",
    "gen_ai.workflow.output",
    "gcp.vertex.agent.tool_response",
    "final_result",
    "output",
)

# Not compiled here, since most programs strip nothing.
_KEY = r"""(?x)
    gen_ai\.(
        (input|output)\.messages | system_instructions | prompt(?!\.name) | completion | content\. | event\.content
        | tool\.(call\.)?(arg(ument)?s|result|input|output) | (task|workflow|agent|entity)\.(input|output|instructions)
        | retrieval\.(documents|query) | evaluation\.explanation
    )
    | llm\.(
        (input|output)_messages | prompts | prompt_template | choices | function_call
        | \w+\.(messages|content|choices|input|output|prompt|system|instructions|contents|candidates)$
    )
    | (retrieval\.documents | reranker\.(query|\w+_documents) | embedding\.embeddings | pydantic_ai\.all_messages)
    | (input|output)\.value$ | traceloop\.(entity\.(input|output)|prompt\.template) | agent_otel\.turn\.input
    | langfuse\.(observation|trace)\.(input|output)$
    | gcp\.vertex\.agent\.(llm_request|llm_response|tool_call_args|tool_response|data)$
    | crewai\.(crew|task|flow|method)\.(inputs?|output|result|tasks|tasks_output|description|expected_output|state)$
    | haystack\.[\w.]+\.(input|output)(_data)?$ | mlflow\.(span(In|Out)puts|chat\.messages)$
    | (tags\.)?llamaindex\.step\.input_summary$ | tool\.arguments$ | message\.tool_calls\.
    | (crew_inputs | crew_tasks | flow_inputs | task_description | task_expected_output)$
    | (
        input | inputs | output | raw_input | response | request_data | response_data | events | all_messages_events
        | final_result | embeddings | tool_arguments | tool_response | system_prompt | message
    )$
"""
_ERROR_TEXT_KEY = r"""(?x)
    (^|[._]) (
        (error|exception|err|failure) ([._](message|msg|text|details?|description|reason|body|value|repr|stack))?
        | stack_?trace | traceback | status_(message|description)
    )$
"""
# To the end of the text, or of the JSON string that it is in.
_TRACEBACK = r'Traceback \(most recent call last\):(?:\r?\n(?s:.*)|(?:[^"\\]++|\\.)*+)'
_DISTINCT_LENGTH = 8  # a shorter message could be part of any word
_EVENT = re.compile(r"gen_ai\.(\w+\.message|choice|content\.\w+)|[A-Z]\w+(Start|End)Event")  # the last: LlamaIndex's


@functools.lru_cache(maxsize=4096)
def is_content_key(key: str) -> bool:
    return re.match(_KEY, key) is not None


def is_content_event(name: str) -> bool:
    return _EVENT.fullmatch(name) is not None


@functools.lru_cache(maxsize=256)
def is_message_event(name: str) -> bool:
    """Whether an event or a log record of this name holds whole messages."""
    return name == "gen_ai.client.inference.operation.details" or is_content_event(name)


def is_error_text(key: str, value: object) -> bool:
    """Whether an attribute is an error's message or stack trace, and not its type, its code or a flag."""
    return not isinstance(value, int | float) and _is_error_text_key(key)


@functools.lru_cache(maxsize=4096)
def _is_error_text_key(key: str) -> bool:
    return re.search(_ERROR_TEXT_KEY, key) is not None


def without_error_fields(fields: Mapping[str, object]) -> dict[str, object]:
    """The fields of an event or a log line, less any exception and any that is named for an error's text."""
    return {key: it for key, it in fields.items() if not (is_error_text(key, it) or isinstance(it, BaseException))}


def without_error_text(text: str, messages: Iterable[str]) -> str:
    """A text without these messages, which `log.exception(error)` or a tool's result may repeat, and any traceback."""
    for message in filter(None, messages):
        for spelling in (message, repr(message)[1:-1], json.dumps(message)[1:-1]):
            if len(spelling) < _DISTINCT_LENGTH:
                text = re.sub(rf"(?<![\w\\]){re.escape(spelling)}(?!\w)", "…", text)
            else:
                text = text.replace(spelling, "…")
    return re.sub(_TRACEBACK, "…", text)
