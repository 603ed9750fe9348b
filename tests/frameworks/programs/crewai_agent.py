"""A crew of one agent, with no code of ours. It goes on while the model asks for its tool.

CrewAI itself withdraws the tool after five calls with the same arguments.
"""

from crewai import Agent, Crew, Task
from crewai.tools import tool

MAX_CALLS = 50


@tool("get_weather")
def get_weather(city: str) -> str:
    """The weather in a city."""
    return "sunny"


forecaster = Agent(
    role="forecaster",
    goal="Tell the weather",
    backstory="A meteorologist",
    llm="gpt-5-mini",
    tools=[get_weather],
    max_iter=MAX_CALLS,
)
task = Task(description="Will I need an umbrella in Paris?", expected_output="One sentence", agent=forecaster)
print(Crew(name="weather_desk", agents=[forecaster], tasks=[task], cache=False).kickoff())
