"""What `compare` claims, and what it does not."""

import dataclasses
from datetime import UTC, datetime

import pytest

from agent_otel._analysis.changes import changes
from agent_otel.store import ComparisonGroup, MeanScore


def side(runs, failed=0, mean=0.8, stdev=0.3, **figures):
    group = ComparisonGroup(
        key="v",
        runs=runs,
        ended_runs=runs,
        failed_runs=failed,
        error_rate=failed / runs,
        p50_ms=100,
        p95_ms=300,
        costed_runs=runs,
        p50_cost_usd=0.01,
        p95_cost_usd=0.03,
        scores={"helpful": MeanScore(mean=mean, count=runs, stdev=stdev)},
        first_seen=datetime.now(UTC),
    )
    return dataclasses.replace(group, **figures)


@pytest.mark.parametrize(
    ("before", "after", "summary"),
    [
        (side(5), side(5, failed=5, mean=0, p50_ms=900), "too few runs to tell"),
        (side(9000), side(29, failed=29), "too few runs to tell"),
        (side(30), side(30, failed=5), "no clear change"),  # p = 0.052
        (side(30), side(30, failed=6), "higher error rate"),  # p = 0.024
        (side(50_000, failed=1000), side(50_000, failed=880), "lower error rate"),
        (side(30), side(30, mean=0.7), "no clear change"),
        (side(3000), side(3000, mean=0.77), "lower helpful"),
        (side(40, stdev=0), side(40, mean=0.8 + 1e-15, stdev=0), "no clear change"),
        (side(40), side(40, p50_ms=150, p95_ms=900, p50_cost_usd=0.0105), "higher p50 time"),
        (side(100), side(100, p95_cost_usd=0.01), "lower p95 cost"),
        (side(40), side(40, costed_runs=2, p50_cost_usd=9), "no clear change, but too little is known of p50 cost"),
    ],
)
def test_a_change_is_claimed_only_where_the_counts_allow(before, after, summary):
    assert [change.summary for change in changes([before, after])] == [summary]


def test_a_worse_prompt_is_named(in_process, location):
    source = """
        import contextlib, agent_otel as ao
        for version, failures in (("v1", 0), ("v2", 10)):
            for number in range(30):
                with contextlib.suppress(KeyError), ao.session(version, labels={"prompt": version}), ao.agent("a"):
                    ao.score("helpful", int(number >= failures))
                    if number < failures:
                        raise KeyError
    """
    in_process.run(source, OTEL_AGENT_STORE=location)

    def compare(*options):
        shown = in_process.cli("compare", "--by", "label:prompt", "--store", location, *options).stdout
        return [" ".join(line.split()) for line in shown.splitlines()]

    lines = compare()
    assert lines[2].startswith("v2 30 33.3% (10)")
    assert {"helpful v2 0.667 30", "error rate 0.0% 33.3% +33.3 pt higher", "helpful 1 0.667 -0.333 lower"} <= set(
        lines
    )
    assert any(line.startswith("v2 against v1: higher error rate") for line in lines)
    assert any(line.startswith("v1 against v2: lower error rate") for line in compare("--baseline", "v2"))
    assert compare("--limit", 1)[-1].startswith("These are 1 of 2 sides")
