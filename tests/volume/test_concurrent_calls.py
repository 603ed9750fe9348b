"""Many calls at once."""

import cProfile
import random

import pytest

from support.layered_calls import run_concurrent_calls, totals


@pytest.mark.parametrize("seed", range(6))
def test_the_work_for_each_call_does_not_grow_with_1000_at_once(make_harness, seed):
    def calls_made_for_each(count):
        harness = make_harness()
        with cProfile.Profile() as profile:
            truth = run_concurrent_calls(harness, random.Random(seed), count)
        assert totals(harness.settle()) == truth
        return sum(function.callcount for function in profile.getstats()) / count

    assert calls_made_for_each(1000) < 1.3 * calls_made_for_each(100)
