"""The README's example, and what it must export."""

from support.processes import ROOT

EXAMPLE = ROOT / "examples" / "support_agent.py"


def check_example(programs, receiver, example=EXAMPLE):
    result = programs.run(example, **receiver.variables)
    assert (result.stdout.splitlines()[0], result.stderr) == ("Order A-1 is shipped on Monday.", "")
    assert receiver.total("mastra.agent.runs.ended", agent="support", tenant="support", status="ok") == 3
    assert receiver.total("mastra.tool.errors.total", tool="find_order", error_type="KeyError") == 1
    assert receiver.total("mastra.model.output.tokens") == 800
    assert receiver.total("mastra.refusals.total") == 1
