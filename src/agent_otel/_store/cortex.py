"""Sends events to AIngle Cortex, which keeps them as triples."""

import itertools
import json

from agent_otel._config.settings import Settings
from agent_otel._delivery.http import HttpClient
from agent_otel._delivery.queue import Sender
from agent_otel._model.times import from_micros
from agent_otel._model.values import as_text
from agent_otel._store.entries import Row, fields_of
from agent_otel._store.entry import CORE_EVENT_TYPES, Entry
from agent_otel._store.observer import Item
from agent_otel._store.rows import COLUMNS, RowBuilder

# A field's key becomes a predicate, beside these.
_RESERVED = ("type", "agent", "timestamp", "session", "parent_event", "duration_ms")


def is_for_cortex(item: Item) -> bool:
    return isinstance(item, Entry) and item.type in CORE_EVENT_TYPES and item.status is not None and not item.is_repeat


def cortex_client(settings: Settings, timeout_seconds: float = 10) -> HttpClient:
    headers = {"content-type": "application/json"}
    if settings.cortex_token:
        headers["authorization"] = f"Bearer {settings.cortex_token}"
    return HttpClient(headers, timeout_seconds)


def cortex_url(settings: Settings, path: str) -> str:
    base = (settings.cortex_url or "").rstrip("/")
    if "://" not in base:
        base = f"http://{base}"
    return f"{base}/api/v1/{path}"


class CortexSender(Sender[Item]):
    """Posts batches of events to Cortex, redacted as the store's rows are."""

    def __init__(self, settings: Settings) -> None:
        self._row_builder = RowBuilder(settings)
        self._client = cortex_client(settings)
        self._url = cortex_url(settings, "events")
        self._namespace = settings.cortex_namespace or "agent-otel"
        self.where = f"Cortex at {self._row_builder.name(settings.cortex_url)}"

    def send(self, batch: list[Item]) -> None:
        events = [self._event(item) for item in batch if isinstance(item, Entry)]
        self._client.request(self._url, json.dumps({"namespace": self._namespace, "events": events}).encode())

    def close(self) -> None:
        self._client.close()

    def _event(self, entry: Entry) -> dict[str, object]:
        row = Row(**dict(itertools.zip_longest(COLUMNS, self._row_builder.row(entry, ""))))
        fields = {"name": row.name, "status": row.status, "trace_id": row.trace_id, **fields_of(row)}
        event = {
            "id": row.id,
            "event_type": row.type,
            "agent_id": row.agent or "unknown",
            "timestamp": from_micros(row.start_us).isoformat(),
            "session": row.session_id or None,
            "parent_event": row.cause_id if entry.is_caused_by_event else None,
            "duration_ms": None if row.duration_ms is None else round(row.duration_ms),
            "fields": {
                key: as_text(value) for key, value in fields.items() if value is not None and key not in _RESERVED
            },
        }
        return {key: value for key, value in event.items() if value is not None}
