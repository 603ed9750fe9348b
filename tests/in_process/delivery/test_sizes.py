"""The size that queues and held spans count is near the memory that a span really takes."""

import gc
import tracemalloc

import pytest
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter
from opentelemetry.trace import StatusCode

from agent_otel._delivery.sizes import size_of_span

FILLS = {
    "nothing": lambda span, n: None,
    "ASCII": lambda span, n: span.set_attribute("a", "word " * 2000 + str(n)),
    "emoji": lambda span, n: span.set_attribute("a", "word " * 2000 + f"😀{n}"),
    "small attributes": lambda span, n: span.set_attributes({f"llm.messages.{i}.role": f"{n}x" for i in range(100)}),
    "events": lambda span, n: [span.add_event(f"chunk {i}") for i in range(50)],
    "links": lambda span, n: [span.add_link(span.get_span_context(), {"n": n}) for _ in range(50)],
    "nested": lambda span, n: span.set_attribute("a", [{f"key{i}": [i + 0.5, f"{n}x"]} for i in range(50)]),
    "numbers": lambda span, n: span.set_attribute("embedding", [i + 0.5 for i in range(500)]),
    "status": lambda span, n: span.set_status(StatusCode.ERROR, "word " * 2000 + f"😀{n}"),
}


@pytest.mark.parametrize("fill", FILLS.values(), ids=FILLS)
def test_the_estimate_is_near_what_is_allocated(fill):
    provider = TracerProvider(shutdown_on_exit=False)
    exporter = InMemorySpanExporter()
    provider.add_span_processor(SimpleSpanProcessor(exporter))
    tracer = provider.get_tracer("library")
    tracemalloc.start()
    try:
        for number in range(10):
            with tracer.start_as_current_span("chat") as span:
                fill(span, number)
        gc.collect(0)
        allocated, _ = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert 0.6 < allocated / sum(map(size_of_span, exporter.get_finished_spans())) < 1.3
