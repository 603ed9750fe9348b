"""Agents that run until they are killed, and print the directives that they get."""

import json

from support.in_process import InProcess
from support.processes import wait_for

SYNC = """
    import sys, threading, time, agent_otel as ao

    def say(*words):
        sys.stdout.write(" ".join(words) + "\\n")
        sys.stdout.flush()

    def loop(name):
        with ao.session(name), ao.agent(name):
            with ao.model("gpt-4o-mini", provider="openai") as call:
                call.usage(1_000_000, 1000)
            try:
                while True:
                    try:
                        ao.tool("tick")(time.sleep)(0.02)
                        for directive in ao.checkpoint():
                            with ao.turn(directive) if directive.startswith("turn") else ao.step("read"):
                                say(name, directive)
                    except Exception:
                        pass
            finally:
                ao.tool("clean up")(say)(name, "cleaned up")

    def run(name):
        try:
            loop(name)
        except ao.Killed:
            say(name, "killed")

    for name in ("one", "two"):
        threading.Thread(target=run, args=(name,)).start()
"""
ASYNC = """
    import {library}, anyio, agent_otel as ao

    async def loop(name):
        async with ao.session(name), ao.agent(name):
            async with ao.model("gpt-4o-mini", provider="openai") as call:
                call.usage(1_000_000, 1000)
            try:
                while True:
                    try:
                        ao.tool("tick")(int)()  # a synchronous entry on the loop
                        await anyio.sleep(0.02)
                        for directive in await ao.acheckpoint():
                            print(name, directive, flush=True)
                    except Exception:
                        pass
            finally:
                await ao.tool("clean up")(anyio.sleep)(0)
                print(name, "cleaned up", flush=True)

    async def run(name):
        try:
            await loop(name)
        except ao.Killed:
            print(name, "killed", flush=True)

    async def main():
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(run, "one"), tasks.start_soon(run, "two")

    anyio.run(main, backend="{library}")
"""
PROGRAMS = {"threads": SYNC, "asyncio": ASYNC.format(library="asyncio"), "trio": ASYNC.format(library="trio")}


def start(programs, source, location, **variables):
    return programs.start(source, OTEL_AGENT_CONTROL="true", OTEL_AGENT_STORE=location, **variables)


def ps(programs, location):
    listed = InProcess(programs.folder).cli("ps", "--store", location, "--format", "json", check=False).stdout
    return {agent["agent"]: agent for agent in json.loads(listed or "[]")}


def registered(programs, location, count=2):
    return wait_for(lambda: len(agents := ps(programs, location)) == count and agents)


def signal(programs, location, *arguments, wait=30):
    result = InProcess(programs.folder).cli(*arguments, "--store", location, "--wait", wait, "--format", "json")
    return [it["outcome"] for it in json.loads(result.stdout)]
