"""A long audit chain."""

import tracemalloc

from agent_otel import audit

from support.chains import fill


def test_memory_does_not_grow_with_the_chain(location):
    def peak_after(count):
        fill(location, range(count))
        audit.purge(location, all=True)
        tracemalloc.start()
        try:
            assert audit.verify(location).is_valid
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    small = peak_after(1000)
    assert peak_after(9000) < small + 100_000
