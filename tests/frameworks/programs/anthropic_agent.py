"""The tool runner of Anthropic's client, which traces itself. Its argument says how it calls the model."""

import sys

import anthropic


@anthropic.beta_tool
def get_weather(city: str) -> str:
    """The weather in a city."""
    return "sunny"


runner = anthropic.Anthropic().beta.messages.tool_runner(
    model="claude-sonnet-4-5",
    max_tokens=1000,
    max_iterations=50,
    thread=False,  # or the provider would have to remember the conversation
    tools=[get_weather],
    messages=[{"role": "user", "content": "Will I need an umbrella in Paris?"}],
    stream=sys.argv[1] == "streamed",
)
print(runner.until_done().content[0].text)
