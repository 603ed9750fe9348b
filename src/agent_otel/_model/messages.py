"""What a model or an agent was asked and what it answered, in one shape for every library.

The shape is that of the GenAI conventions. A message is `{"role": …, "parts": […]}`, with `"name"` where it has one.
The role is `system`, `user`, `assistant` or `tool`, and each part is one of:

    {"type": "text", "content": "…"}
    {"type": "reasoning", "content": "…"}
    {"type": "tool_call", "id": …, "name": …, "arguments": …}
    {"type": "tool_call_response", "id": …, "response": …}
    {"type": "media", "mime_type": …, "bytes": …}, or with "uri" for one that was not sent inline
"""

from typing import NamedTuple, Protocol

from agent_otel._model.values import Json

PlainMessage = dict[str, Json]


class PlainTranscript(NamedTuple):
    """One operation's messages, not yet redacted. The system prompt is the first of the input."""

    input: list[PlainMessage]
    output: list[PlainMessage]


class UnreadTranscript(Protocol):
    """Refers to an operation's content as its library wrote it, so that the application's thread parses nothing."""

    @property
    def size(self) -> int:
        """About how many bytes it keeps alive."""

    def read(self) -> PlainTranscript:
        """Runs on a writer's thread."""
