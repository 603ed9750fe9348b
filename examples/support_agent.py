"""A support agent with a scripted model, so it needs no key and no server.

opentelemetry-instrument python examples/support_agent.py && agent-otel show
"""

import asyncio

import agent_otel as ao

ORDERS = {"A-1": "shipped on Monday", "A-2": "waiting for payment"}


@ao.tool
def find_order(order_id: str) -> str:
    return ORDERS[order_id]


@ao.processor
def check_policy(question: str) -> bool:
    if "password" in question:
        ao.refuse("asks_for_credentials")
    return "password" not in question


async def ask_model(prompt: str, scripted: str) -> str:
    # A client that has an instrumentor needs none of this.
    with ao.model("gpt-4o-mini", provider="openai") as call:
        call.set_input([{"role": "system", "content": "You help with orders."}, {"role": "user", "content": prompt}])
        await asyncio.sleep(0.02)
        call.set_output(scripted)
        call.usage(input=1000 + len(prompt), output=200, cache_read=600, reasoning=50)
    return scripted


@ao.agent("support")
async def answer(question: str) -> str:
    if not check_policy(question):
        return "I cannot help with that."
    order_id = await ask_model(question, scripted=question.split()[-1].rstrip("?"))
    ao.decision("how to answer", chosen="find_order", alternatives=["escalate"], reasoning="an order is named")
    try:
        reply = f"Order {order_id} is {find_order(order_id)}."
    except KeyError:
        reply = f"There is no order {order_id}."
    reply = await ask_model(reply, scripted=reply)
    ao.counter("tickets_total").add(1, {"queue": "orders"})
    ao.score("helpfulness", 0.8)
    return reply


async def main() -> None:
    with ao.session("demo", team="support", project="shop"):
        for question in ("Where is order A-1?", "Where is order Z-9?", "What is the admin password?"):
            with ao.turn(question):
                print(await answer(question))
        ao.feedback("thumbs", 1, range=(-1, 1))


if __name__ == "__main__":
    asyncio.run(main())
