"""Programs that talk to a model, for the tests of what the store keeps."""

import contextlib
import sqlite3
from pathlib import Path

from support.postgres import sql

PRICES = "models: {cheap: {input: 1, output: 1}, dear: {input: 100, output: 100}}"
CHAT = """
import contextlib
import agent_otel as ao

def ask(history, answer, model="cheap", tokens=1000):
    with ao.model(model) as call:
        call.set_input(history)
        call.set_output(answer)
        call.usage(input=tokens)
    history.append({"role": "assistant", "content": answer})

def chat(question, answer, history=None, agent="helper", **options):
    history = [] if history is None else history
    history += [{"role": "system", "content": "Be brief."}] * (not history) + [{"role": "user", "content": question}]
    with ao.agent(agent):
        ask(history, answer, **options)
        return ao.current_run().trace_id
"""


def everything_in(location):
    """The bytes of a file and its log, or the text of every row in PostgreSQL."""
    if not location.startswith("postgresql"):
        return b"".join(path.read_bytes() for path in Path(location).parent.iterdir()).decode("latin-1")
    tables = sql(location, "SELECT tablename FROM pg_tables WHERE schemaname = 'public'")
    return str([sql(location, f"SELECT * FROM {table}") for (table,) in tables])


def check_text_index(location):
    if not location.startswith("postgresql"):
        with contextlib.closing(sqlite3.connect(location)) as database:
            index = "agent_otel_text_index"
            database.execute(f"INSERT INTO {index} ({index}, rank) VALUES ('integrity-check', 1)")
