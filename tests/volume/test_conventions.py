"""A backend that counts and sums over every exported span gets no call twice because of what we add."""

import pytest

from support.replay import RECORDINGS, load, play

PROGRAM = """
    import json, re
    from opentelemetry import trace
    import agent_otel as ao
    from support.replay import RECORDINGS, play

    for path in RECORDINGS:
        text = re.sub(r"mock(?=\\d)", f"mock{RECORDINGS.index(path)}x", path.read_text())  # or each is a cache hit
        with ao.session(path.stem, labels={"recording": path.stem}):
            play(json.loads(text)["spans"], trace.get_tracer_provider())
    assert ao.configure().flush(100)
"""
CALLS = ("chat", "generate_content", "text_completion", "embeddings", "acompletion", "completion")


def sums(attribute_sets):
    """Calls, input tokens and cost, as a backend that knows only the conventions sees them."""
    return (
        sum(it.get("gen_ai.operation.name") in CALLS for it in attribute_sets),
        sum(it.get("gen_ai.usage.input_tokens", it.get("gen_ai.usage.prompt_tokens", 0)) for it in attribute_sets),
        sum(it.get("gen_ai.usage.cost", 0) for it in attribute_sets),
    )


def faults(name, exported, is_complete):
    """Each sum is what the library made it, or else at most the ledger's. If `is_complete`, it is the ledger's."""
    recording = load(name)
    before = sums([span["attributes"] for span in recording["spans"]])
    facts = ("model_requests", "input_total", "cost_usd")
    for fact, own, found in zip(facts, before, sums(exported), strict=True):
        truth = recording["expect"].get(fact)
        if truth is not None and found > max(own, truth) * (1 + 1e-6):
            yield name, fact, found, truth
        has_own = own or (
            fact == "cost_usd" and any("gen_ai.usage.cost" in it["attributes"] for it in recording["spans"])
        )
        if truth is not None and is_complete and not has_own and found != pytest.approx(truth):
            yield name, fact, found, truth


def test_through_our_own_exporter(in_process, receiver):
    in_process.run(PROGRAM, OTEL_BSP_MAX_QUEUE_SIZE=20_000, **receiver.variables)
    by_recording = {path.stem: [] for path in RECORDINGS}
    for span in receiver.spans:
        by_recording[span.attributes["agent_otel.label.recording"]].append(span.attributes)
    assert [fault for name, exported in by_recording.items() for fault in faults(name, exported, True)] == []


def test_through_an_applications_processor_which_takes_each_span_as_it_ends(exporting):
    found = []
    for path in RECORDINGS:
        harness = exporting()
        play(load(path.stem)["spans"], harness.provider)
        found += faults(path.stem, [span.attributes for span in harness.exported()], False)
        harness.provider.shutdown()
    assert found == []
