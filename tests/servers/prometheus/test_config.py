"""The stack's Prometheus configuration."""

import subprocess

from support.processes import ROOT, require

HOME = ROOT / "collector-config"


def test_promtool_loads_the_stacks_prometheus_config_with_its_rules():
    command = [require("promtool"), "check", "config", HOME / "prometheus" / "prometheus.yaml"]
    result = subprocess.run(command, capture_output=True, text=True)
    assert (result.returncode, "1 rule files found" in result.stdout) == (0, True), result
