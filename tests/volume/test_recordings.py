"""Exact totals on the spans of real libraries, with a collection after every start and end."""

import pytest

from support.replay import RECORDINGS, assert_exact, load, play


@pytest.mark.parametrize("name", [path.stem for path in RECORDINGS])
def test_totals_and_labels_are_exact_whenever_the_collections_fall(make_harness, name):
    recording = load(name)
    for named_early in (False, True):
        harness = make_harness()
        play(recording["spans"], harness.provider, harness.collect, named_early)
        assert_exact(recording, harness.settle())
