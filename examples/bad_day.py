"""A drill: a service on which everything goes wrong, to fill the dashboards and set off the alerts. It calls no model.

OTEL_SERVICE_NAME=drill OTEL_EXPORTER_OTLP_ENDPOINT=http://127.0.0.1:4318 \
  opentelemetry-instrument python examples/bad_day.py
"""

import asyncio
import contextlib
import time

import idempotency
from opentelemetry import trace

import agent_otel as ao


@ao.workflow("ticket")
@ao.step("triage")
@ao.agent("support")
def handle_ticket(fails: bool) -> None:
    with ao.processor("policy"):
        ao.refuse("off_topic")
    for model in ("gpt-4o-mini", "gpt-4o", "house-model"):  # the last has no price
        with ao.model(model, provider="openai") as call:
            call.usage(input=100_000, output=2000, cache_read=40_000, reasoning=500)
    ao.score("helpfulness", 0.2 if fails else 0.9)
    ao.feedback("thumbs", -1 if fails else 1, range=(-1, 1))
    ao.feedback("stars", 1 if fails else 5, range=(1, 5))
    with ao.tool("search"), ao.processor("rerank"), ao.model("gpt-4o-mini", provider="openai"):
        if fails:
            raise TimeoutError("the model did not answer")


def slow_run() -> None:
    """Its stream begins late, after two retries. Dated back, so that the drill need not wait for it."""
    tracer = trace.get_tracer("drill")
    attributes = {"gen_ai.operation.name": "invoke_agent", "gen_ai.agent.name": "research"}
    start = time.time_ns() - 50 * 10**9
    with tracer.start_as_current_span("invoke_agent research", attributes=attributes, start_time=start):
        stream = tracer.start_span("chat gpt-4o", start_time=start)
        stream.set_attributes({"gen_ai.operation.name": "chat", "gen_ai.request.model": "gpt-4o"})
        stream.set_attributes({"gen_ai.usage.input_tokens": 9000, "gen_ai.usage.output_tokens": 1500})
        stream.set_attributes({"gen_ai.response.time_to_first_chunk": 18.0, "http.request.resend_count": 2})
        stream.end()


@ao.workflow("ticket")
@ao.agent("looping", limits={"tool_calls": 3})
def loop() -> None:
    for _ in range(10):
        with ao.tool("search"):
            pass


@ao.agent("stuck")
async def hang() -> None:
    await asyncio.Event().wait()


def one_round() -> None:
    for number in range(12):
        with ao.session(f"ticket-{number}", team=("retail", "travel")[number % 2]), contextlib.suppress(TimeoutError):
            handle_ticket(fails=number % 4 == 0)
    slow_run()
    with contextlib.suppress(ao.LimitExceeded):
        loop()
    idempotency.main()
    for number in range(210):  # more values than a label may have
        ao.counter("lookups_total").add(1, {"customer": f"customer-{number}"})
    ao.score("helpfulness", float("nan"))  # which is dropped


async def main() -> None:
    async with asyncio.TaskGroup() as tasks:
        for _ in range(110):
            tasks.create_task(hang())
        while True:
            one_round()
            await asyncio.sleep(10)


if __name__ == "__main__":
    with contextlib.suppress(KeyboardInterrupt):
        asyncio.run(main())
