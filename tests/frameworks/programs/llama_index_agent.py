"""A LlamaIndex agent that streams, with no code of ours. It goes on while the model asks for its tool."""

import asyncio

from llama_index.core.agent.workflow import FunctionAgent
from llama_index.llms.openai import OpenAI

MAX_CALLS = 50


def get_weather(city: str) -> str:
    """The weather in a city."""
    return "sunny"


async def forecast(question):
    llm = OpenAI(model="gpt-5-mini", additional_kwargs={"stream_options": {"include_usage": True}})
    forecaster = FunctionAgent(name="forecaster", llm=llm, tools=[get_weather])
    return await forecaster.run(question, max_iterations=MAX_CALLS)


print(asyncio.run(forecast("Will I need an umbrella in Paris?")))
