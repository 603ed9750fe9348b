"""The one conversation that the mock server has, and ways to see what was kept of it."""

from agent_otel._model.protocols import Observer, content_named_by
from agent_otel.store import open_store

from support.mock_llm import TEXT


def said(role, text):
    return {"role": role, "parts": [{"type": "text", "content": text}]}


SYSTEM = said("system", "Be brief.")
QUESTION = said("user", "Weather in Paris?")
ANSWER = said("assistant", TEXT)


def assert_asks_for_the_weather(first, second):
    """Two model calls, each a pair of input and output. The second repeats the first exactly, and adds the result."""
    ((call,),) = [message["parts"] for message in first[1]]
    assert call == {"type": "tool_call", "id": call["id"], "name": "get_weather", "arguments": {"city": "Paris"}}
    result = {"role": "tool", "parts": [{"type": "tool_call_response", "id": call["id"], "response": "sunny"}]}
    assert list(second) == [[*first[0], *first[1], result], [ANSWER]]


def stored(location, kind):
    """The input and output of each operation of that kind that has messages, the earliest first."""

    def plain(messages):
        return [{"role": message.role, "parts": list(message.parts)} for message in messages]

    with open_store(location) as store:
        runs = [store.get_run(run.trace_id) for run in store.list_runs(reverse=True)]
    found = [operation for run in runs for operation in run.operations if operation.kind == kind]
    return [[plain(it.input_messages), plain(it.output_messages)] for it in found if it.input_messages]


class Reader(Observer):
    wanted_content = content_named_by(["messages"])

    def __init__(self):
        self.at_start, self.at_end = [], []

    def started(self, operation):
        self.at_start.append((operation.kind, operation.details and operation.details.transcript))

    def ended(self, operation):
        self.at_end.append((operation.kind, operation.details and operation.details.transcript))

    def of(self, *kinds):
        return [tuple(transcript.read()) for kind, transcript in self.at_end if kind in kinds and transcript]
