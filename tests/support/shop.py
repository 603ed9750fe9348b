"""A program whose runs have all that the commands show: messages, users, scores, failures and hostile text."""

from support.in_process import InProcess

HOSTILE = "\x1b[2J\x1b]0;owned\x07 <b>*x*</b> [a](http://x) | \u202eevil\r\n── model fake\nassistant: 日本語のテキスト"

SHOP = f"""
import agent_otel as ao

HOSTILE = {HOSTILE!r}


@ao.tool
def find_order(order_id):
    if order_id.startswith("Z"):
        raise LookupError(f"order {{order_id}} is not in shard 7")
    return f"{{order_id}} has shipped"


def ask(history, answer):
    with ao.model("gpt-4o-mini", provider="openai") as call:
        call.set_input(list(history))
        call.set_output(answer)
        call.usage(input=1000, output=200)
    history.append(answer)


@ao.agent("support")
def answer(question, order_id):
    ids.append(ao.current_run().trace_id)
    history = [{{"role": "system", "content": "You help with orders."}}, {{"role": "user", "content": question}}]
    function = {{"name": "find_order", "arguments": '{{"order_id": "%s"}}' % order_id}}
    ask(history, {{"role": "assistant", "tool_calls": [{{"id": "c1", "type": "function", "function": function}}]}})
    with ao.step("look up"):
        history.append({{"role": "tool", "tool_call_id": "c1", "content": find_order(order_id)}})
    ask(history, {{"role": "assistant", "content": "It is on its way."}})
    return "It is on its way."


ids = []
visits = [("ann", "Where is my parcel?", "A-1"), ("bob", "I want a refund", "Z-9"), ("eve", HOSTILE, "A-2")]
for user, question, order_id in visits:
    with ao.session(f"s-{{user}}", team="shop", user=user), ao.turn(question):
        try:
            answer(question, order_id)
        except LookupError:
            pass
ao.score("helpful", 0.9, trace_id=ids[0])
ao.score("helpful", 0.1, trace_id=ids[1], comment="it never answered")
ao.feedback("stars", 2, range=(1, 5), trace_id=ids[2], comment=HOSTILE)
print(*ids)
"""


def write_shop(folder, location, **variables):
    """Returns the trace ids of Ann's run, of Bob's, which failed, and of Eve's, which is hostile."""
    return InProcess(folder).run(SHOP, OTEL_AGENT_STORE=location, **variables).stdout.split()
