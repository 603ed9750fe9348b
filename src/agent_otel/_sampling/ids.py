"""Ids that stay unique when the application seeds `random`, as the SDK's own do not."""

import random

from opentelemetry.sdk.trace.id_generator import IdGenerator

from agent_otel._runtime import forks

_random = random.Random()
forks.in_every_child(_random.seed)


class UniqueIds(IdGenerator):
    def generate_span_id(self) -> int:
        return _random.getrandbits(64) or 1

    def generate_trace_id(self) -> int:
        return _random.getrandbits(128) or 1

    def is_trace_id_random(self) -> bool:
        return True
