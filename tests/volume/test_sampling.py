"""Sampling over thousands of runs."""

from collections import defaultdict


def test_5000_runs_at_one_percent(programs, receiver, beside_distro):
    source = """
        import contextlib, random
        import agent_otel as ao

        for index in range(5000):
            random.seed(0)
            with ao.agent("a") as run:
                run.set_attribute("index", index)
                with ao.model("gpt-4o") as call:
                    call.usage(input=10)
                with contextlib.suppress(KeyError), ao.tool("pay" if index % 250 == 1 else "search"):
                    if index % 100 == 0:
                        raise KeyError
    """
    variables = {"OTEL_TRACES_SAMPLER": "parentbased_traceidratio", "OTEL_TRACES_SAMPLER_ARG": 0.01}
    programs.run(source, OTEL_AGENT_ALWAYS_ON="pay", **variables, **receiver.variables, **beside_distro)
    traces = defaultdict(list)
    for span in receiver.spans:
        traces[span.trace_id].append(span)
    assert {len(spans) for spans in traces.values()} == {3}
    roots = {span.attributes["index"]: span for span in receiver.spans if not span.parent_id}
    kept = {*range(0, 5000, 100), *range(1, 5000, 250)}
    assert len(kept) == 70
    assert {roots[index].attributes["SampleRate"] for index in kept} == {1}
    assert {(roots[index].attributes["SampleRate"], roots[index].raw.trace_state) for index in roots.keys() - kept} == {
        (100, "ot=th:fd70a3d70a3d71")
    }
    assert 15 < len(roots) - 70 < 95  # five standard deviations around 49
    names = ("agent.runs.ended", "tool.errors.total", "model.input.tokens")
    assert [receiver.total(f"mastra.{name}") for name in names] == [5000, 50, 50_000]
    exemplars = [it for point in receiver.points("mastra.tool.duration.ms") for it in point.exemplars]
    assert set() < {it.trace_id.hex() for it in exemplars} <= traces.keys()
