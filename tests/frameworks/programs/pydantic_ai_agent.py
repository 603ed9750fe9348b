"""A Pydantic AI agent on Anthropic's client, with no code of ours. Its argument says how it is called."""

import asyncio
import sys

from pydantic_ai import Agent

Agent.instrument_all()
forecaster = Agent("anthropic:claude-sonnet-4-5", name="forecaster")


@forecaster.tool_plain
def get_weather(city: str) -> str:
    return "sunny"


async def streamed():
    async with forecaster.run_stream("Paris?") as result:
        return await result.get_output()


print(asyncio.run(streamed()) if sys.argv[1] == "streamed" else forecaster.run_sync("Paris?").output)
