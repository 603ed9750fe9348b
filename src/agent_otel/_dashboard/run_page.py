"""One run: its waterfall beside the selected operation or event."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from agent_otel._dashboard.address import Address
from agent_otel._dashboard.forks import as_shared
from agent_otel._dashboard.page import LIVE_SECONDS, Page
from agent_otel._dashboard.paging import page_of
from agent_otel._dashboard.stores import Stores
from agent_otel._dashboard.waterfall import Node, Waterfall
from agent_otel._readers.store_access import MAX_LIMIT, NotFoundError
from agent_otel.store import EventRecord, RunDetail, TelemetryStore

_ROWS = 300


class Cause(NamedTuple):
    """One link in the chain that led to a failure, and the row that shows it."""

    event: EventRecord
    node: Node | None


def run(here: Address, stores: Stores) -> Page:
    detail = stores.ask(TelemetryStore.get_run, here.path.removeprefix("/runs/"), limit=MAX_LIMIT, messages=False)
    if fork_id := here.get("fork"):
        detail = as_shared(detail, stores.ask(TelemetryStore.get_session_detail, fork_id, limit=MAX_LIMIT))
    waterfall = Waterfall(detail)
    if not waterfall.nodes:
        raise NotFoundError("this run is hidden, since its session was rewound")
    errors = {event.operation_id: event for event in detail.events if event.type == "error"}
    problems = list(_problems(detail, waterfall))
    selected = _selected(here, stores, detail, waterfall, problems)
    ancestors = waterfall.ancestors(selected)
    folded = set(here.all("fold")) - {node.id for node in ancestors}
    visible = list(waterfall.unfolded(folded))
    place = next(place for place, node in enumerate(visible) if node is selected)
    rows, pager = page_of(visible, here.page if here.get("page") else place // _ROWS + 1, _ROWS)
    operation = None
    if selected.operation is not None:
        operation = stores.ask(TelemetryStore.get_operation, selected.id, trace_id=detail.run.trace_id)
    return Page(
        "run",
        refresh=LIVE_SECONDS if detail.run.status == "running" else None,
        detail=detail,
        run=detail.run,
        waterfall=waterfall,
        rows=rows,
        pager=pager,
        folded=folded,
        selected=selected,
        ancestors=ancestors,
        before=visible[place - 1] if place else None,
        after=next(iter(visible[place + 1 : place + 2]), None),
        operation=operation,
        is_root=selected is waterfall.nodes[0],
        errors=errors,
        problems=problems,
        causes=_causes(stores, waterfall, errors.get(selected.id) or selected.event),
        events=[node for node in waterfall.nodes if node.event is not None and node.parent_id == selected.id],
    )


def _problems(detail: RunDetail, waterfall: Waterfall) -> Iterator[Node]:
    """Each operation in which an error arose, each limit and each refusal, in order of time."""
    for event in detail.events:
        if event.type == "error" and not event.is_passed_up and event.operation_id in waterfall.by_id:
            yield waterfall.by_id[event.operation_id]
        elif event.type in ("limit", "refusal"):
            yield waterfall.by_id[event.id]


def _selected(here: Address, stores: Stores, detail: RunDetail, waterfall: Waterfall, problems: Sequence[Node]) -> Node:
    """The one that the URL names; or what the filters asked for; or what ended the run; or else the root."""
    if (given := here.get("op")) is not None:
        if given not in waterfall.by_id:
            raise NotFoundError(f"this run has no operation {given!r}")
        return waterfall.by_id[given]
    filters = here.filters()
    asked: dict[str, Any] = {name: filters[name] for name in ("tool", "error", "error_type") if name in filters}
    if asked:
        asked["type"] = "error"
        if filters.keys().isdisjoint(("error", "error_type", "has_errors")):
            asked["type"] = "tool_call"
        for event in stores.ask(TelemetryStore.events, limit=1, trace_id=detail.run.trace_id, **asked):
            if event.operation_id in waterfall.by_id:
                return waterfall.by_id[event.operation_id]
    if problems and (detail.run.status in ("error", "refused") or "has_errors" in filters):
        return problems[-1]
    return waterfall.nodes[0]


def _causes(stores: Stores, waterfall: Waterfall, event: EventRecord | None) -> list[Cause]:
    """From the first cause to the failure. An error that was only passed up adds nothing, and is left out."""
    if event is None or event.type not in ("error", "limit", "refusal"):
        return []
    return [
        Cause(link, waterfall.by_id.get(link.id) or waterfall.by_id.get(link.operation_id or ""))
        for link in stores.ask(TelemetryStore.explain, event.id, trace_id=event.trace_id).chain
        if not link.is_passed_up and link.type != "delegation"
    ]
