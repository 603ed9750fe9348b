"""One round of one realistic workload through one SDK, in that SDK's environment. `real_spans.py` runs this.

The spans are as instrumentors write them: another library's, with the conversation on them.
"""

import asyncio
import base64
import json
import os
import random
import sys
import time
import tracemalloc
from collections.abc import Callable
from pydoc_data.topics import topics  # English prose with code in it, which every Python has

import subjects

SHAPES = ("genai", "openinference", "bare")
PROSE = " ".join(topics.values())
WARM_UP_RUNS = 5
SPANS_IN_A_RUN = 13

Flush = Callable[[], object]
Figures = dict[str, float]
dice = random.Random(1)


def prose(length: int) -> str:
    start = dice.randrange(len(PROSE) - length)
    return PROSE[start : start + length]


def tracer(shape: str = "openinference"):
    from opentelemetry import trace

    if shape == "openinference":
        return trace.get_tracer("openinference.instrumentation.openai")
    return trace.get_tracer("opentelemetry.instrumentation.genai.openai")


def openinference_calls(history: list, answer: str, result: str) -> tuple[dict, dict]:
    model = {}
    for index, (role, content) in enumerate(history):
        model[f"llm.input_messages.{index}.message.role"] = role
        model[f"llm.input_messages.{index}.message.content"] = content
    model |= {
        "input.value": json.dumps({"messages": [{"role": role, "content": content} for role, content in history]}),
        "output.value": answer,
        "openinference.span.kind": "LLM",
        "llm.model_name": subjects.MODEL,
        "llm.token_count.prompt": 1000,
        "llm.token_count.completion": 200,
    }
    tool = {"openinference.span.kind": "TOOL", "tool.name": "search"}
    return model, tool | {"input.value": '{"query": "x"}', "output.value": result}


def bare_calls(_history: list, _answer: str, _result: str) -> tuple[dict, dict]:
    return subjects.REQUEST | subjects.USAGE, {"gen_ai.operation.name": "execute_tool", "gen_ai.tool.name": "search"}


def genai_calls(history: list, answer: str, result: str) -> tuple[dict, dict]:
    def messages(pairs: list) -> str:
        return json.dumps([{"role": role, "parts": [{"type": "text", "content": text}]} for role, text in pairs])

    model, tool = bare_calls(history, answer, result)
    model |= {"gen_ai.input.messages": messages(history), "gen_ai.output.messages": messages([("assistant", answer)])}
    return model, tool | {"gen_ai.tool.call.arguments": '{"query": "x"}', "gen_ai.tool.call.result": result}


def conversation(shape: str, system_prompt: str) -> list[tuple[str, dict]]:
    """The names and attributes of six model calls and six tool calls. Each model call repeats the history."""
    history = [("system", system_prompt), ("user", prose(300))]
    calls = []
    for _ in range(6):
        answer = prose(400)
        result = json.dumps([{"id": dice.randrange(10**6), "title": prose(40), "body": prose(500)} for _ in range(6)])
        model, tool = globals()[f"{shape}_calls"](history, answer, result)
        calls += [(f"chat {subjects.MODEL}", model), ("execute_tool search", tool)]
        history += [("assistant", answer), ("tool", result)]
    return calls


def shapes(flush: Flush, shape: str, runs: int) -> Figures:
    span = tracer(shape).start_as_current_span
    agent = {"gen_ai.operation.name": "invoke_agent", "gen_ai.agent.name": "support"}
    if shape == "openinference":
        agent = {"openinference.span.kind": "AGENT"}

    def play(conversations: list) -> None:
        for calls in conversations:
            with span("invoke_agent support", attributes=agent):
                for name, attributes in calls:
                    with span(name, attributes=attributes):
                        pass
        flush()

    system_prompt = prose(4000)
    conversations = [conversation(shape, system_prompt) for _ in range(WARM_UP_RUNS + runs)]
    play(conversations[:WARM_UP_RUNS])
    began = time.process_time()
    play(conversations[WARM_UP_RUNS:])
    each = (time.process_time() - began) / (runs * SPANS_IN_A_RUN)
    return {"figure": each * 1e6, "made": len(conversations) * SPANS_IN_A_RUN}


def prompt_of(length: int) -> str:
    return json.dumps({"messages": [{"role": "user", "content": prose(4000)} for _ in range(length // 4000)]})


def call_a_model(prompt: str, number: int) -> None:
    attributes = {"openinference.span.kind": "LLM", "input.value": prompt + " " * (1 + number % 9)}  # a new string
    tracer().start_span("ChatCompletion", attributes=attributes).end()


def warm_up(flush: Flush) -> int:
    """Returns the number of spans that it made."""
    call_a_model(prompt_of(400_000), 0)
    flush()
    return 1


def steady(flush: Flush, seconds: float) -> Figures:
    """Prompts of 50 KB, 200 a second."""
    prompts = [prompt_of(50_000) for _ in range(20)]
    made = warm_up(flush)
    count = int(200 * seconds)
    start = time.monotonic()
    began = time.process_time()
    for number in range(count):
        time.sleep(max(start + number / 200 - time.monotonic(), 0))
        call_a_model(prompts[number % len(prompts)], number)
    flush()
    return {"figure": (time.process_time() - began) / count * 1e6, "made": made + count}


def lag(flush: Flush, content: str, seconds: float) -> Figures:
    """How late an event loop's 1 ms sleeps end, at the 99th percentile, while it makes large spans."""
    prompt = prompt_of(1_000_000)
    interval = 0.1
    if content == "1 MB with a secret":
        prompt = prompt.replace('"content": "', '"content": "password=hunter2 ', 1)
    elif content == "5 MB image":
        url = "data:image/png;base64," + base64.b64encode(dice.randbytes(3_750_000)).decode()
        prompt = json.dumps({"messages": [{"role": "user", "content": [{"image_url": {"url": url}}]}]})
        interval = 0.5
    made = warm_up(flush)
    count = max(int(seconds / interval), 1)
    lags = []

    async def make_spans() -> None:
        for number in range(count):
            call_a_model(prompt, number)
            await asyncio.sleep(interval)
        await asyncio.to_thread(flush)

    async def watch() -> None:
        making = asyncio.create_task(make_spans())
        while not making.done():
            began = time.perf_counter()
            await asyncio.sleep(0.001)
            lags.append(time.perf_counter() - began - 0.001)

    asyncio.run(watch())
    return {"figure": sorted(lags)[len(lags) * 99 // 100] * 1000, "made": made + count}


def idle(_flush: Flush, agents: int, seconds: float) -> Figures:
    """The percentage of a core that one of two Prometheus workers takes, once it has seen 60 tools of each agent."""
    import agent_otel as ao

    reading, writing = os.pipe()
    if not (child := os.fork()):
        os.close(writing)
        os.read(reading, 1)
        os._exit(0)
    for agent in range(agents):
        with ao.agent(f"agent{agent}"):
            for tool in range(60):
                with ao.tool(f"tool{tool}"):
                    pass
    time.sleep(min(seconds, 2))
    began = time.process_time()
    time.sleep(seconds)
    share = (time.process_time() - began) / seconds
    os.close(writing)
    os.waitpid(child, 0)
    return {"figure": share * 100}


FILLS = {
    "emoji": lambda span, number: span.set_attribute("input.value", f"{PROSE[:20_000]}😀{number}"),
    "small attributes": lambda span, number: span.set_attributes({f"a.{i}.role": f"r{number}" for i in range(100)}),
    "events": lambda span, number: [span.add_event("chunk", {"text": f"t{number}"}) for _ in range(30)],
    "nested values": lambda span, number: span.set_attribute("a", [{"text": [f"t{number}"]} for _ in range(100)]),
    "empty": lambda span, number: None,
}


def memory(_flush: Flush, fill: str, limit_bytes: int) -> Figures:
    """What Python has allocated for twice as many spans as fit, over the limit. They are held, or are in an outage."""
    with tracer().start_as_current_span("run"):
        tracemalloc.start()
        for number in range(limit_bytes // (1500 if fill == "empty" else 10_000)):
            with tracer().start_as_current_span("step") as span:
                FILLS[fill](span, number)
        allocated, _ = tracemalloc.get_traced_memory()
        tracemalloc.stop()
    return {"figure": allocated / limit_bytes}


if __name__ == "__main__":
    subject, url, workload, arguments = sys.argv[1:]
    _, flush = getattr(subjects, subject)(url)
    print(json.dumps(globals()[workload](flush, *json.loads(arguments))), flush=True)
