"""Limits stop the looping agents of `test_under_the_launcher.py`, in its tox environment."""

import pytest

from support import mock_providers, stops
from support.stops import OFFICIAL, OPENINFERENCE, Case

OPENAI, LLAMA_INDEX = OFFICIAL("openai", "OpenAI"), ("llama_index", "LlamaIndex")
CASES = {
    "Gemini": Case("gemini_agent.py", [OPENINFERENCE("google_genai", "GoogleGenAI")]),
    "Bedrock": Case("bedrock_agent.py", [OFFICIAL("bedrock", "Bedrock")]),
    "CrewAI": Case("crewai_agent.py", [OPENINFERENCE("crewai", "CrewAI"), OPENAI], late=("repeats",)),
    "LlamaIndex": Case("llama_index_agent.py", [OFFICIAL(*LLAMA_INDEX), OPENAI], late=("repeats",)),
    "LlamaIndex with OpenInference": Case(
        "llama_index_agent.py", [OPENINFERENCE(*LLAMA_INDEX), OPENAI], late=("repeats", "tool_calls")
    ),
}


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_a_loop_is_stopped_and_a_good_run_finishes(programs, receiver, case):
    with mock_providers.start() as provider:
        try:
            stops.check_limits(programs, provider, receiver, case)
        finally:
            provider.shutdown()
