"""An unchanged `openai` program, and what the mock server served it."""

from collections import Counter

PROGRAM = """
    import sys
    import openai

    client = openai.OpenAI(max_retries=0)
    messages = [{"role": "user", "content": "Weather in Paris?"}]
    for _ in range(3):
        client.chat.completions.create(model="gpt-4o-mini", messages=messages)
    options = {"include_usage": True}
    list(client.chat.completions.create(model="gpt-4o-mini", messages=messages, stream=True, stream_options=options))
    client.responses.create(model="gpt-4o-mini", input="Weather in Paris?")
    client.embeddings.create(model="text-embedding-3-small", input="Paris")
    try:
        client.chat.completions.create(model="fail-429", messages=messages)
    except openai.RateLimitError:
        print("done", flush=True)
    sys.stdin.read()
"""


def served(llm, side):
    totals = Counter()
    for entry in llm.ledger:
        totals.update(entry.get(side, {}))
    return +totals


def client_variables(llm):
    return {"OPENAI_BASE_URL": f"{llm.url}/v1", "OPENAI_API_KEY": "unused", "OTEL_PYTHON_DISABLED_INSTRUMENTATIONS": ""}
