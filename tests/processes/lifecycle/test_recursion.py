"""Our hooks on a stack that is full."""

import subprocess


def test_runaway_recursion_leaves_nothing_running(programs, receiver):
    source = """
        import contextlib, sys
        import agent_otel as ao

        @ao.tool
        def again():
            again()

        sys.setrecursionlimit(400)  # each level writes out the whole stack
        with contextlib.suppress(RecursionError):
            again()
    """
    command = programs.command(source)  # our own hooks run out of stack too, and say so
    subprocess.run(command, env=programs.environment(receiver.variables), capture_output=True, check=True)
    assert receiver.total("mastra.tool.calls.started") == receiver.total("mastra.tool.calls.ended") > 100
