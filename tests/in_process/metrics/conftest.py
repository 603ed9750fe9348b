import pytest
from opentelemetry import trace


@pytest.fixture
def make_harness(make_harness, monkeypatch):
    """Our own decorators make their spans with the latest harness."""

    def make(**options):
        harness = make_harness(**options)
        monkeypatch.setattr(trace, "_TRACER_PROVIDER", harness.provider)
        return harness

    return make
