"""Releases, prompt versions or any other groups of runs, side by side."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from agent_otel._analysis.changes import METHOD, Change, Difference, Unit, changes
from agent_otel._dashboard.address import Address
from agent_otel._dashboard.display import UNKNOWN
from agent_otel._dashboard.groupings import chosen_key, group_keys
from agent_otel._dashboard.page import Page
from agent_otel._dashboard.paging import page_of
from agent_otel._dashboard.stores import Stores
from agent_otel._readers.formatting import counted, dollars, duration, figure, percentage
from agent_otel._readers.store_access import Spend
from agent_otel.store import ComparisonGroup, TelemetryStore

_COLUMNS = 4
_SORTS = {"ms": "duration", "usd": "cost"}


class Column(NamedTuple):
    """One group, the runs in it, and how it differs from the baseline."""

    group: ComparisonGroup
    runs: Address | None  # None for the runs that have no such value, which no filter selects
    change: Change


class Cell(NamedTuple):
    """One group's value of one figure."""

    text: str
    basis: str = ""  # how much it rests on
    share: float = 0  # of the row's highest, in percent
    change: str = ""  # from the baseline
    reading: str = ""
    verdict: str = ""  # `better` or `worse` where the change is clear, or `clear` for a score, which may go either way
    runs: Address | None = None


def compare(here: Address, stores: Stores) -> Page:
    menus = stores.menus()
    keys = group_keys(menus)
    versions = ["release", *(key for key in keys if key.startswith("label:"))]
    by = chosen_key(here, keys, next((key for key in versions if keys[key] > 1), "release"))
    groups = stores.ask(TelemetryStore.compare, by, **here.filters())
    if by in versions:
        order = "the latest first"
        shown, pager = page_of(groups[::-1], here.page, _COLUMNS)
        shown = sorted(shown, key=lambda group: (group.key is None, group.first_seen))
    else:
        order = "the largest first"
        shown, pager = page_of(sorted(groups, key=lambda group: -group.runs), here.page, _COLUMNS)
    chosen = [group for group in groups if group.key == here.get("base")]
    baseline = next((group for group in (*chosen, *shown) if group.key is not None), next(iter(shown), None))
    columns = []
    if baseline is not None:
        if baseline not in shown:
            shown = [baseline, *shown]
        for group in shown:
            runs = None if group.key is None else here.to("/runs").where(by, group.key)
            columns.append(Column(group, runs, changes([baseline, group])[0]))
    return Page(
        "compare",
        menus=menus,
        keys=keys,
        by=by,
        columns=columns,
        baseline=baseline,
        rows=list(_rows(columns, baseline)),
        pager=pager,
        order=order,
        method=METHOD,
    )


def _rows(columns: Sequence[Column], baseline: ComparisonGroup | None) -> Iterator[tuple[str, list[Cell]]]:
    by_figure = [{(it.figure, it.unit): it for it in column.change.differences} for column in columns]
    for name, unit in dict.fromkeys(key for differences in by_figure for key in differences):
        row = [differences.get((name, unit)) for differences in by_figure]
        highest = max(it.after or 0 for it in row if it is not None)
        cells = [_cell(it, column, column.group is baseline, highest) for it, column in zip(row, columns, strict=True)]
        yield f"mean {name}" if unit == "score" else name, cells


def _cell(difference: Difference | None, column: Column, is_baseline: bool, highest: float) -> Cell:
    if difference is None or difference.after is None:
        return Cell(UNKNOWN)
    value = difference.after
    cell = Cell(_written(value, difference.unit), _basis(difference, column.group), runs=_runs(difference, column))
    if value > 0:
        cell = cell._replace(share=value / highest * 100)
    if is_baseline or difference.before is None or _written(difference.before, difference.unit) == cell.text:
        return cell
    verdict = {"lower": "better", "higher": "worse"}.get(difference.reading, "")
    if verdict and difference.unit == "score":
        verdict = "clear"
    change = _change(difference.before, value, difference.unit)
    return cell._replace(change=change, reading=difference.reading, verdict=verdict)


def _written(value: float, unit: Unit) -> str:
    if unit == "usd":
        return dollars(Spend(cost_usd=value))
    return {"share": percentage, "ms": duration, "score": figure}[unit](value)


def _basis(difference: Difference, group: ComparisonGroup) -> str:
    if difference.unit == "share":
        return f"{group.failed_runs:,} of {group.ended_runs:,}"
    if difference.unit == "score":
        return counted(difference.counts[1], "score")
    if difference.unit == "usd" and group.costed_runs < group.ended_runs:
        return f"known for {group.costed_runs:,}"
    return ""


def _runs(difference: Difference, column: Column) -> Address | None:
    if column.runs is None:
        return None
    if difference.unit == "share":
        return column.runs.changed(status="error")
    if difference.unit == "score":
        return column.runs.changed(sort="score", scorer=difference.figure)
    return column.runs.changed(sort=_SORTS[difference.unit])


def _change(before: float, after: float, unit: Unit) -> str:
    if unit == "share":
        return f"{(after - before) * 100:+.1f} points"
    if unit == "score":
        return f"{after - before:+.2g}"
    if not before:
        return "from 0"
    return f"{after / before - 1:+,.1%}"
