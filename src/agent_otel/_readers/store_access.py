"""What our own commands and pages ask of a store, beyond its public methods."""

from agent_otel._db.database import EmptyError
from agent_otel._store.browsing import (
    Choices,
    choices,
    count_runs,
    count_sessions,
    every_event,
    extent,
    latest_open_operations,
    location_of,
    prune,
)
from agent_otel._store.entries import NotFoundError
from agent_otel._store.entry import FACT_TYPES
from agent_otel._store.query import MAX_LIMIT
from agent_otel._store.reader import open_existing
from agent_otel._store.records import Spend
from agent_otel._store.timeline import Bucket, timeline

__all__ = [
    "FACT_TYPES",
    "MAX_LIMIT",
    "Bucket",
    "Choices",
    "EmptyError",
    "NotFoundError",
    "Spend",
    "choices",
    "count_runs",
    "count_sessions",
    "every_event",
    "extent",
    "latest_open_operations",
    "location_of",
    "open_existing",
    "prune",
    "timeline",
]
