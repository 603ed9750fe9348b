"""The store and the metrics agree."""

import pytest

from support.replay import RECORDINGS


def test_the_stores_totals_equal_the_metrics_on_every_recording(written, receiver):
    source = """
        import json
        from opentelemetry import trace
        from support.replay import RECORDINGS, play
        import agent_otel as ao

        for number, path in enumerate(RECORDINGS):
            spans = json.loads(path.read_text().replace("mock", path.stem))["spans"]  # response ids of its own
            # And a time of its own: some were recorded side by side, and their calls would be taken for twins.
            shift = (1_790_000_000 + number * 600) * 10**9 - min(span["start_ns"] for span in spans)
            spans = [span | {edge: span[edge] + shift for edge in ("start_ns", "end_ns")} for span in spans]
            play(spans, trace.get_tracer_provider())
            ao.configure().flush(30)
    """
    store = written(
        source,
        OTEL_EXPORTER_OTLP_METRICS_ENDPOINT=f"{receiver.url}/v1/metrics",
        OTEL_AGENT_MAX_LABEL_VALUES=1000,
        OTEL_METRIC_EXPORT_INTERVAL=3_600_000,  # a collection before a late usage would count its call as unmetered
    )
    summary, stats = store.get_cost_summary(), store.aggregate_stats()

    def metric(name, **labels):
        return receiver.total(f"mastra.{name}", **labels)

    assert (summary.input_tokens, summary.output_tokens) == (
        metric("model.input.tokens"),
        metric("model.output.tokens"),
    )
    assert (summary.reasoning_tokens, summary.unpriced_requests) == (
        metric("model.output.tokens", type="reasoning"),
        metric("model.unpriced.requests"),
    )
    assert summary.unmetered_requests == metric("model.unmetered.requests") > 0
    assert summary.cost_usd == pytest.approx(metric("model.cost.usd"))
    assert sum(it.llm_calls for it in stats) == metric("model.requests.ended") > len(RECORDINGS)
    assert sum(it.tool_calls for it in stats) == metric("tool.calls.ended")
    assert len(store.events(type="error", limit=10_000)) == metric("workflow.errors.total") + sum(
        metric(f"{kind}.errors.total") for kind in ("step", "agent", "tool", "model")
    )
    assert sum(it.input_tokens for it in store.list_sessions(limit=1000)) == summary.input_tokens
    # No recording has an operation that fails for a new reason after a failure within it.
    for detail in store.export_runs(has_errors=True):
        parents = {it.id: it.parent_id for it in detail.operations}
        origins = {it.operation_id for it in detail.events if it.type == "error" and not it.is_passed_up}
        for operation_id in origins:
            while operation_id := parents.get(operation_id):
                assert operation_id not in origins, detail.run.name
