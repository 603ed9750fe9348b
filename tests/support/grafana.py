"""The committed Grafana dashboards, and their generator."""

import json
import re
import subprocess
import sys

import pytest
import yaml

from support.processes import ROOT

HOME = ROOT / "collector-config"

BOARDS = {path.stem: json.loads(path.read_text()) for path in sorted((HOME / "grafana" / "dashboards").glob("*.json"))}

each_board = pytest.mark.parametrize("board", BOARDS.values(), ids=BOARDS)


def generate(*arguments):
    return subprocess.run([sys.executable, HOME / "generator", *arguments], capture_output=True, text=True)


def queries(board):
    return [(panel["title"], target["expr"]) for panel in board["panels"] for target in panel.get("targets", ())]


def filled(query, **variables):
    """As Grafana sends it, with every variable at All unless it is given."""
    values = {"__range": "3600s", **dict.fromkeys(("job", "env", "tenant", "agent"), ".*"), **variables}
    return re.sub(r"\$(\w+)", lambda match: values[match[1]], query)


def rules_in(path):
    return [rule for group in yaml.safe_load(path.read_text())["groups"] for rule in group["rules"]]
