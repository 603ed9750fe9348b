"""What checkpoints and settings do where control is off."""

import asyncio

import agent_otel as ao


def test_without_control_a_checkpoint_does_nothing(agent_telemetry):
    with ao.agent("a"):
        assert ao.checkpoint() == asyncio.run(ao.acheckpoint()) == []


def test_control_without_a_store_is_a_bad_setting(in_process):
    assert "it needs a store" in in_process.run("pass", OTEL_AGENT_CONTROL=1, OTEL_AGENT_STORE="none").stderr
