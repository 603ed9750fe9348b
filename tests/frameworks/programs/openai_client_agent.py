"""A loop on the bare OpenAI client. Its argument says how it calls the model."""

import json
import sys

import openai

import agent_otel as ao

MAX_CALLS = 99
TOOLS = [{"type": "function", "function": {"name": "get_weather"}}]


@ao.tool
def get_weather(city):
    return "sunny"


@ao.agent("forecaster")
def forecast(question):
    client = openai.OpenAI()
    messages = [{"role": "user", "content": question}]
    for _ in range(MAX_CALLS):
        request = {"model": "gpt-4o-mini", "messages": messages, "tools": TOOLS}
        if sys.argv[1] == "streamed":
            chunks = list(
                client.chat.completions.create(**request, stream=True, stream_options={"include_usage": True})
            )
            message = chunks[0].choices[0].delta
        else:
            message = client.chat.completions.create(**request).choices[0].message
        if not message.tool_calls:
            return message.content
        (call,) = message.tool_calls
        result = get_weather(**json.loads(call.function.arguments))
        messages += [message.to_dict(), {"role": "tool", "tool_call_id": call.id, "content": result}]


print(forecast("Will I need an umbrella in Paris?"))
