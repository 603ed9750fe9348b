"""A LangGraph agent, with no code of ours. Its argument says how it is called."""

import asyncio
import sys

from langchain.agents import create_agent


def get_weather(city: str) -> str:
    """The weather in a city."""
    return "sunny"


async def streamed():
    return [state async for state in forecaster.astream(question, stream_mode="values")][-1]


forecaster = create_agent("openai:gpt-4o-mini", tools=[get_weather], name="forecaster")
question = {"messages": ["Will I need an umbrella in Paris?"]}
match sys.argv[1]:
    case "sync":
        state = forecaster.invoke(question)
    case "async":
        state = asyncio.run(forecaster.ainvoke(question))
    case "streamed":
        state = asyncio.run(streamed())
print(state["messages"][-1].content)
