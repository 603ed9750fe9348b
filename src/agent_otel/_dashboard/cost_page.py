"""Tokens and cost, by one key and over time."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from typing import NamedTuple, cast

from agent_otel._dashboard import charts
from agent_otel._dashboard.address import Address
from agent_otel._dashboard.charts import Axis, Part
from agent_otel._dashboard.display import line
from agent_otel._dashboard.groupings import chosen_key, group_keys
from agent_otel._dashboard.page import Page
from agent_otel._dashboard.paging import page_of
from agent_otel._dashboard.periods import Period, Step
from agent_otel._dashboard.stores import Stores
from agent_otel._readers.formatting import dollars, summed
from agent_otel._readers.store_access import Spend, extent
from agent_otel.store import CostGroup, TelemetryStore

_COLOURS = 7
_MOST_STACKED = 100  # values of the key. With more, a sum for each of them on each day is slow, and tells little
_ROWS = 25


class Row(NamedTuple):
    """One line of a table of cost."""

    name: str | None
    requests: int
    spend: Spend
    runs: Address | None  # None for the calls that have no such value, which no filter selects


def cost(here: Address, stores: Stores) -> Page:
    menus = stores.menus()
    keys = group_keys(menus)
    by = chosen_key(here, keys, "model")
    step = cast("Step", here.choice("period", ("day", "week", "month")))
    filters = here.filters()
    is_stacked = keys.get(by, 0) <= _MOST_STACKED
    if is_stacked:
        summary = over_time = stores.ask(TelemetryStore.get_cost_summary, [step, by], **filters)
    else:
        summing = stores.start(TelemetryStore.get_cost_summary, step, **filters)
        summary = stores.ask(TelemetryStore.get_cost_summary, by, **filters)
        over_time = summing.result()
    axis = Axis(Period.chosen(filters.get("since"), filters.get("until"), stores.ask(extent)), step)
    runs = here.to("/runs", sort="cost")
    named = _grouped(summary.groups, by)
    ranked = sorted(named, key=lambda name: -sum(group.cost_usd or 0 for group in named[name]))
    colours = {name: f"series-{rank}" for rank, name in enumerate(ranked[:_COLOURS]) if is_stacked}
    dated = {_start(day): groups for day, groups in _grouped(over_time.groups, step).items()}
    shown, pager = page_of(ranked, here.page, _ROWS)
    columns = [(start, _parts(groups, by, colours, runs)) for start, groups in dated.items()]
    return Page(
        "cost",
        menus=menus,
        keys=keys,
        by=by,
        step=step,
        summary=summary,
        chart=charts.bars(axis, columns, charts.dollar_unit),
        colours=colours,
        rows=[_row(name, named[name], _runs_of(runs, by, name)) for name in shown],
        pager=pager,
        dated=[
            _row(groups[0].key[step], groups, axis.narrowed(runs, start)) for start, groups in reversed(dated.items())
        ],
    )


def _grouped(groups: Iterable[CostGroup], key: str) -> dict[str | None, list[CostGroup]]:
    found = defaultdict(list)
    for group in groups:
        found[group.key[key]].append(group)
    return found


def _start(day_or_month: str | None) -> datetime:
    return datetime.fromisoformat(f"{day_or_month}-01"[:10]).replace(tzinfo=UTC)


def _runs_of(runs: Address, by: str, name: str | None) -> Address | None:
    if name is None:
        return None
    return runs.where(by, name)


def _row(name: str | None, groups: Sequence[CostGroup], runs: Address | None) -> Row:
    return Row(name, sum(group.requests for group in groups), summed(groups), runs)


def _parts(groups: Sequence[CostGroup], by: str, colours: dict[str | None, str], runs: Address) -> list[Part]:
    """One bar: a part for each value that has a colour, and one for the rest."""
    if not colours:
        return [Part("series-1", group.cost_usd or 0, dollars(group), runs) for group in groups]
    by_name = {group.key[by]: group for group in groups}
    parts = []
    for name, colour in colours.items():
        if (group := by_name.pop(name, None)) is not None:
            text = f"{dollars(group)}, {line(name, 60) or 'not set'}"
            parts.append(Part(colour, group.cost_usd or 0, text, _runs_of(runs, by, name) or runs))
    rest = summed(list(by_name.values()))
    return [*parts, Part("rest", rest.cost_usd or 0, f"{dollars(rest)}, the rest", runs)]
