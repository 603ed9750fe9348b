"""One session, as a conversation: its turns, their runs, and what happened outside any run."""

from datetime import datetime
from typing import NamedTuple

from agent_otel._dashboard.address import Address
from agent_otel._dashboard.forks import as_shared
from agent_otel._dashboard.page import LIVE_SECONDS, Page
from agent_otel._dashboard.paging import page_of
from agent_otel._dashboard.stores import Stores
from agent_otel._readers.store_access import FACT_TYPES, MAX_LIMIT, NotFoundError
from agent_otel.store import EventRecord, SessionDetail, TelemetryStore, TurnRecord

_ITEMS = 40


class Item(NamedTuple):
    """A turn, a run or an event."""

    at: datetime
    turn: TurnRecord | None = None
    trace_id: str | None = None
    event: EventRecord | None = None


def session(here: Address, stores: Stores) -> Page | Address:
    """With no id, it leads to the latest."""
    if not (session_id := here.get("id")):
        for latest in stores.ask(TelemetryStore.list_sessions, limit=1):
            return here.session(latest.id)
        raise NotFoundError("the store holds no session yet")
    detail = stores.ask(TelemetryStore.get_session_detail, session_id, limit=MAX_LIMIT)
    items, pager = page_of(_items(detail), here.page, _ITEMS)
    trace_ids = [item.trace_id for item in items if item.trace_id is not None]
    runs = {key: stores.ask(TelemetryStore.get_run, key, limit=MAX_LIMIT, messages=False) for key in trace_ids}
    if detail.session.forked_from is not None:
        runs = {key: as_shared(run, detail) for key, run in runs.items()}
    return Page(
        "session",
        refresh=LIVE_SECONDS if detail.session.status == "running" else None,
        session=detail.session,
        items=items,
        pager=pager,
        runs=runs,
        asked={turn.id for turn in detail.turns if turn.input is not None},
        errors=[event for event in detail.events if event.type == "error" and not event.is_passed_up],
    )


def _items(detail: SessionDetail) -> list[Item]:
    starts: dict[str, datetime] = {}
    for operation in detail.operations:
        if operation.trace_id is not None:
            starts.setdefault(operation.trace_id, operation.started_at)
    items = [Item(turn.started_at, turn=turn) for turn in detail.turns]
    items += [Item(start, trace_id=trace_id) for trace_id, start in starts.items()]
    items += [
        Item(it.timestamp, event=it) for it in detail.events if it.type in FACT_TYPES and it.trace_id not in starts
    ]
    return sorted(items, key=lambda item: item.at)
