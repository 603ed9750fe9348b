"""An agent on the Gemini client. It goes on while the model asks for its tool, and streams every second call."""

from google import genai
from google.genai import types

import agent_otel as ao

MAX_CALLS = 50


@ao.tool
def get_weather(city: str) -> str:
    """The weather in a city."""
    return "sunny"


@ao.agent("forecaster")
def forecast(question):
    client = genai.Client()
    # Automatic function calling would make one span of several requests, with only the last one's usage.
    config = {"tools": [get_weather], "automatic_function_calling": {"disable": True}}
    contents = [types.UserContent(question)]
    for number in range(MAX_CALLS):
        request = {"model": "gemini-2.5-flash", "contents": contents, "config": config}
        if number % 2:
            chunks = list(client.models.generate_content_stream(**request))
        else:
            chunks = [client.models.generate_content(**request)]
        calls = [call for chunk in chunks for call in chunk.function_calls or ()]
        if not calls:
            return "".join(chunk.text for chunk in chunks)
        results = [
            types.Part.from_function_response(name=it.name, response={"result": get_weather(**it.args)}) for it in calls
        ]
        contents += [*(chunk.candidates[0].content for chunk in chunks), types.UserContent(results)]


print(forecast("Will I need an umbrella in Paris?"))
