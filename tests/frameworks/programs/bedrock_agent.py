"""An agent on Bedrock's Converse. It goes on while the model asks for its tool, and streams every second call."""

import json

import boto3

import agent_otel as ao

MAX_CALLS = 50
MODEL = "us.anthropic.claude-sonnet-4-5-20250929-v1:0"
SCHEMA = {"type": "object", "properties": {"city": {"type": "string"}}}
TOOLS = {"tools": [{"toolSpec": {"name": "get_weather", "inputSchema": {"json": SCHEMA}}}]}


@ao.tool
def get_weather(city):
    return "sunny"


def block_of(stream):
    events = list(stream)
    deltas = [event["contentBlockDelta"]["delta"] for event in events if "contentBlockDelta" in event]
    starts = [event["contentBlockStart"]["start"] for event in events if "contentBlockStart" in event]
    if not starts:
        return {"text": "".join(delta["text"] for delta in deltas)}
    arguments = json.loads("".join(delta["toolUse"]["input"] for delta in deltas))
    return {"toolUse": starts[0]["toolUse"] | {"input": arguments}}


@ao.agent("forecaster")
def forecast(question):
    client = boto3.client("bedrock-runtime")
    messages = [{"role": "user", "content": [{"text": question}]}]
    for number in range(MAX_CALLS):
        request = {"modelId": MODEL, "messages": messages, "toolConfig": TOOLS}
        if number % 2:
            block = block_of(client.converse_stream(**request)["stream"])
        else:
            (block,) = client.converse(**request)["output"]["message"]["content"]
        if (call := block.get("toolUse")) is None:
            return block["text"]
        result = {"toolUseId": call["toolUseId"], "content": [{"text": get_weather(**call["input"])}]}
        messages += [{"role": "assistant", "content": [block]}, {"role": "user", "content": [{"toolResult": result}]}]


print(forecast("Will I need an umbrella in Paris?"))
