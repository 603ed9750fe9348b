"""What our own commands and pages ask of a store, beyond its public methods."""

from agent_otel._db.database import EmptyError
from agent_otel._store.entry import FACT_TYPES
from agent_otel._store.reader import Choices, choices, every_event, location_of, open_existing, prune
from agent_otel._store.records import Spend
from agent_otel._store.timeline import Bucket, timeline

__all__ = [
    "FACT_TYPES",
    "Bucket",
    "Choices",
    "EmptyError",
    "Spend",
    "choices",
    "every_event",
    "location_of",
    "open_existing",
    "prune",
    "timeline",
]
