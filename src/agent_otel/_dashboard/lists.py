"""The pages that list things: runs, sessions, running work, tools and what a search found."""

from collections.abc import Sequence
from typing import Any

from agent_otel._dashboard.address import Address
from agent_otel._dashboard.page import IDLE_SECONDS, LIVE_SECONDS, Page
from agent_otel._dashboard.paging import ROWS, Pager, page_of
from agent_otel._dashboard.stores import Stores
from agent_otel._readers.store_access import count_runs, count_sessions, latest_open_operations
from agent_otel.store import RunRecord, SearchHit, SessionRecord, TelemetryStore, ToolStats

_HITS = 20
_LATEST_RUNS = 10
_TOOL_SORTS = {
    "calls": "calls",
    "errors": "errors",
    "success": "success_rate",
    "mean": "avg_duration_ms",
    "longest": "max_duration_ms",
}


def runs(here: Address, stores: Stores) -> Page:
    filters = here.filters()
    counting = stores.start(count_runs, filters)  # type: ignore[arg-type]
    found = stores.ask(TelemetryStore.list_runs, **_order(here), **filters)
    pager = Pager(here.page, total=counting.result())
    return Page("runs", refresh=_refresh(here, found), menus=stores.menus(), runs=found, pager=pager)


def sessions(here: Address, stores: Stores) -> Page:
    filters = here.filters()
    counting = stores.start(count_sessions, filters)  # type: ignore[arg-type]
    found = stores.ask(TelemetryStore.list_sessions, **_order(here), **filters)
    pager = Pager(here.page, total=counting.result())
    return Page("sessions", refresh=_refresh(here, found), menus=stores.menus(), sessions=found, pager=pager)


def _order(here: Address) -> dict[str, Any]:
    return {
        "sort": here.get("sort") or "time",
        "reverse": bool(here.get("reverse")),
        "scorer": here.get("scorer") or None,
        "limit": ROWS,
        "offset": Pager(here.page).offset,
    }


def _refresh(here: Address, shown: Sequence[RunRecord | SessionRecord]) -> int | None:
    if here.get("sort") not in (None, "time") or here.page > 1:
        return None
    if any(record.status == "running" for record in shown):
        return LIVE_SECONDS
    return IDLE_SECONDS


def live(here: Address, stores: Stores) -> Page:
    """Work that is running now, whenever it began. The oldest comes first, since it is the likeliest to be stuck."""
    filters = here.changed(since=None, until=None, status=None).filters()
    running: dict[str, Any] = filters | {"run_status": "running"}
    counting = stores.start(count_runs, running)  # type: ignore[arg-type]
    latest = stores.start(TelemetryStore.list_runs, limit=ROWS, **filters)
    found = stores.ask(TelemetryStore.list_runs, reverse=True, limit=ROWS, offset=Pager(here.page).offset, **running)
    return Page(
        "live",
        refresh=LIVE_SECONDS,
        menus=stores.menus(),
        runs=found,
        doing=stores.ask(latest_open_operations, [run.trace_id for run in found]),
        pager=Pager(here.page, total=counting.result()),
        ended=[run for run in latest.result() if run.status != "running"][:_LATEST_RUNS],
    )


def tools(here: Address, stores: Stores) -> Page:
    """A tool call has no model, so that filter is left aside."""
    sort = here.choice("sort", list(_TOOL_SORTS))
    found = stores.ask(TelemetryStore.get_tool_stats, **here.changed(model=None).filters())
    is_descending = (sort != "success") != bool(here.get("reverse"))

    def rank(stats: ToolStats) -> tuple[bool, float]:
        value = getattr(stats, _TOOL_SORTS[sort])
        if is_descending:
            return value is None, -(value or 0)
        return value is None, value or 0

    shown, pager = page_of(sorted(found, key=rank), here.page)
    most_calls = max((stats.calls for stats in found), default=1)
    return Page("tools", menus=stores.menus(), tools=shown, most_calls=most_calls, pager=pager)


def search(here: Address, stores: Stores) -> Page | Address:
    """An id that names one thing leads straight to it."""
    text = (here.get("q") or "").strip()
    offset = Pager(here.page, _HITS).offset
    hits: list[SearchHit] = []
    if text:
        hits = stores.ask(TelemetryStore.search, text, limit=_HITS + 1, offset=offset, **here.filters())
    linked = [(hit, _place_of(hit, here)) for hit in hits[:_HITS]]
    if not offset and len(hits) == 1 and hits[0].found_in == "id" and (place := linked[0][1]) is not None:
        return place
    pager = Pager(here.page, _HITS, offset + len(hits), is_total_known=len(hits) <= _HITS)
    return Page("search", menus=stores.menus(), text=text, hits=linked, pager=pager)


def _place_of(hit: SearchHit, here: Address) -> Address | None:
    if hit.run is not None:
        return here.run(hit.run.trace_id, hit.operation_id)
    if hit.session_id is not None:
        return here.session(hit.session_id)
    return None
