"""The generator of the Grafana dashboards and the Prometheus rules."""

import json
import re

import promql_parser
import pytest

from support.grafana import BOARDS, each_board, filled, generate, queries, rules_in
from support.processes import ROOT
from support.promtool import RULES


def test_the_committed_files_are_current(tmp_path):
    result = generate("--check")
    assert result.returncode == 0, result.stderr
    generate("--output", tmp_path)
    assert sorted(path.stem for path in tmp_path.rglob("*.json")) == sorted(BOARDS)


def test_check_names_a_stale_file_and_leaves_it(tmp_path):
    generate("--output", tmp_path)
    (tmp_path / "prometheus" / "rules.yaml").write_text("groups: []")
    result = generate("--check", "--output", tmp_path)
    assert (result.returncode, result.stderr.split()[:3]) == (1, ["prometheus/rules.yaml", "is", "stale;"])
    assert (tmp_path / "prometheus" / "rules.yaml").read_text() == "groups: []"


def test_a_prefix_is_spelt_as_the_setting_spells_it_and_changes_nothing_else(tmp_path):
    generate("--prefix", "Acme.ai", "--output", tmp_path)
    rules = tmp_path / "prometheus" / "rules.yaml"
    assert json.dumps(rules_in(rules)) == json.dumps(rules_in(RULES)).replace("mastra", "acme_ai")
    for name, board in BOARDS.items():
        written = json.loads((tmp_path / "grafana" / "dashboards" / f"{name}.json").read_text())
        assert json.dumps(written) == json.dumps(board).replace("mastra", "acme_ai")


@pytest.mark.parametrize(("option", "value"), [("--prefix", "9 lives"), ("--prices", "missing.yaml")])
def test_a_bad_option_is_named_and_nothing_is_written(tmp_path, option, value):
    result = generate(option, value, "--output", tmp_path)
    assert (result.returncode, list(tmp_path.iterdir())) == (2, [])
    assert value in result.stderr


@each_board
def test_queries_parse_and_use_exactly_the_dashboards_variables(board):
    for _, query in queries(board):
        promql_parser.parse(filled(query))
        assert 'job=~"$job"' in query
    used = set(re.findall(r"\$\{?([a-z]\w*)", json.dumps(board["panels"])))
    assert used == {variable["name"] for variable in board["templating"]["list"]}


@each_board
def test_panels_fill_the_grid_without_overlap(board):
    cells = [
        (x, y)
        for place in (panel["gridPos"] for panel in board["panels"])
        for x in range(place["x"], place["x"] + place["w"])
        for y in range(place["y"], place["y"] + place["h"])
    ]
    assert sorted(cells) == [(x, y) for x in range(24) for y in range(len(cells) // 24)]


def test_the_idempotency_example_emits_each_event(programs, receiver):
    programs.run(ROOT / "examples" / "idempotency.py", **receiver.variables)
    names = ("request.created", "request.reused", "request.conflict", "keys.expired")
    assert [receiver.total("mastra.events.total", event=f"idempotency.{it}") for it in names] == [2, 1, 1, 1]
