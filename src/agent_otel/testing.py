"""The pytest plugin. It is loaded wherever the package is installed, so it imports without OpenTelemetry."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import pytest

from agent_otel._config import extras as _extras

if TYPE_CHECKING:
    from agent_otel._distro.in_memory import AgentTelemetry

__all__ = ["agent_telemetry"]


@pytest.fixture
def agent_telemetry() -> "Iterator[AgentTelemetry]":
    """The operations, spans and metrics of one test, from our API and from any instrumentor."""
    if not _extras.has_sdk():
        pytest.fail(_extras.advice("the agent_telemetry fixture", "otel"), pytrace=False)
    from agent_otel._distro.in_memory import capture

    with capture() as telemetry:
        yield telemetry
