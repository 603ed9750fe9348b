"""An agent of OpenAI Agents, with no code of ours. Its argument says how it is called."""

import asyncio
import sys

import agents
import openai

processors = agents.tracing.get_trace_provider()._multi_processor._processors  # its own one uploads
agents.set_trace_processors([it for it in processors if not type(it).__module__.startswith("agents.")])


@agents.function_tool
def get_weather(city: str) -> str:
    return "sunny"


async def forecast(is_streamed):
    forecaster = agents.Agent("forecaster", model="gpt-4o-mini", tools=[get_weather])
    async with openai.AsyncOpenAI() as client:
        agents.set_default_openai_client(client, use_for_tracing=False)
        if not is_streamed:
            return await agents.Runner.run(forecaster, "Paris?", max_turns=50)
        result = agents.Runner.run_streamed(forecaster, "Paris?", max_turns=50)
        async for _ in result.stream_events():
            pass
        return result


print(asyncio.run(forecast(sys.argv[1] == "streamed")).final_output)
