"""The benchmarks reach into private modules, so a change could break them unseen. Nothing here is timed."""

import pytest

from support.processes import ROOT

SMALL = f"""
import sys
sys.path.insert(0, {str(ROOT / "benchmarks")!r})
import overhead, parts, real_spans, redaction, shares, subjects, workloads
subjects.RUNS, parts.COUNT, shares.ROUNDS = 20, 100, 1
url = overhead.start_receiver()
"""


@pytest.mark.parametrize(
    ("command", "shown"),
    [(["store.py", "--operations", 2000], "rewind_session"), (["audit.py", 10_000], "10,000 records")],
)
def test_those_that_take_a_size_run_to_their_end(programs, command, shown):
    assert shown in programs.call([programs.bin / "python", ROOT / "benchmarks" / command[0], *command[1:]]).stdout


def test_the_pages_are_timed_on_a_store_that_was_kept(programs):
    python = programs.bin / "python"
    programs.call(
        [python, ROOT / "benchmarks" / "store.py", "--operations", 2000, "--keep", "kept.db", "--only", "none"]
    )
    timed = programs.call([python, ROOT / "benchmarks" / "dashboard.py", "kept.db", "--visits", 1])
    assert "a search for an id" in timed.stdout


@pytest.mark.parametrize("subject", ["stock", "by_hand", "ours"])
def test_each_subject_delivers_every_span(programs, subject):
    source = f"{SMALL}print(overhead.one_round(sys.executable, {subject!r}, {{}}, url)['delivered'])"
    assert programs.run(source, instrument=False).stdout == "5250\n"


@pytest.mark.parametrize(
    "figure",
    [
        "parts.spans(True, True)",
        "parts.no_sdk(True)",
        "min(parts.growth(shape, 20)[0] for shape in ('runs', 'depth', 'concurrent'))",
        "shares.shares('ours', url)[shares.SENDING]",
        "redaction.millis(redaction.UNITS['assignments'] * 1000)",
    ],
)
def test_each_part_gives_a_figure(programs, figure):
    assert float(programs.run(f"{SMALL}print({figure})", instrument=False).stdout) > 0


def test_the_table_of_memory_is_printed(programs):
    one_fill = "workloads.FILLS = dict([workloads.FILLS.popitem()])"
    lines = programs.run(f"{SMALL}{one_fill}; real_spans.Tables(None, 1, 0.02).memory()", instrument=False).stdout
    assert all(float(figure) > 0 for figure in lines.splitlines()[1].split()[-2:])


@pytest.mark.parametrize(("table", "rows"), [("shapes", 7), ("steady", 3), ("lag", 7), ("idle", 1)], ids=str)
def test_each_table_of_real_spans_is_printed(programs, table, rows):
    command = [programs.bin / "python", ROOT / "benchmarks" / "real_spans.py", table, "--rounds", 1, "--scale", 0.02]
    lines = programs.call(command).stdout.strip().splitlines()
    assert len(lines) == rows
    if lines[0].endswith("lost"):
        assert [line.split()[-1] for line in lines if " ours " in line] == ["0"] * (rows // 2)
