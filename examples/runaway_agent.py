"""An agent whose scripted model asks for the same search for ever. It needs no key and no server.

OTEL_AGENT_LIMITS=cost_usd=2,model_calls=50,repeats=5 opentelemetry-instrument python examples/runaway_agent.py
"""

import agent_otel as ao

PATIENCE = 1000  # so that the example ends without a limit too


@ao.tool
def search(query: str) -> list[str]:
    print(f"searching for {query}")
    return []


def ask_model(question: str) -> str:
    # A client that has an instrumentor needs none of this.
    with ao.model("gpt-4o", provider="openai") as call:
        call.usage(input=20_000, output=200)
    return question


@ao.agent("researcher")
def research(question: str) -> list[str]:
    for _ in range(PATIENCE):
        if found := search(ask_model(question)):
            return found
    return []


if __name__ == "__main__":
    try:
        research("the last digit of pi")
    except ao.LimitExceeded as stop:
        print(stop)
