"""Lays out charts over time. The templates draw them as SVG, in which each bar is a link."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple

from agent_otel._dashboard import periods
from agent_otel._dashboard.address import Address
from agent_otel._dashboard.periods import INSTANT, Period, Step

_BAR_SHARE = 0.76  # of its step
_WIDEST_BAR = 7  # these two in percent of the chart
_LOWEST_BAR = 1.5
_MOST_LABELS = 8
_MOST_LONG_LABELS = 5


class Part(NamedTuple):
    """One series' value at one time, and the runs behind it."""

    colour: str  # a class of the stylesheet
    value: float
    text: str
    runs: Address


class Segment(NamedTuple):
    """A part as it is drawn. Lengths are in percent of the chart, from its top left corner."""

    colour: str
    text: str
    link: Address
    x: float
    width: float
    y: float
    height: float
    reach_y: float  # this and the next bound the area that takes a click
    reach_height: float


@dataclass(frozen=True)
class Chart:
    """What a template needs to draw one."""

    segments: list[Segment]
    x_labels: list[tuple[float, str]]
    y_labels: list[tuple[float, str]]


class Axis:
    """A period in whole steps."""

    def __init__(self, period: Period, step: Step) -> None:
        self.step = step
        self._period = period
        self._start = periods.start_of(period.since, step)
        self._end = periods.end_of(periods.start_of(period.until - INSTANT, step), step)

    def place(self, start: datetime) -> tuple[float, float]:
        """The middle and the width of the step that starts then."""
        whole = self._end - self._start
        width = (periods.end_of(start, self.step) - start) / whole * 100
        return (start - self._start) / whole * 100 + width / 2, width

    def narrowed(self, address: Address, start: datetime) -> Address:
        """To one step. Where the filters' period covers only part of it, their bound stays."""
        end = periods.end_of(start, self.step)
        if start >= self._period.since or not address.get("since"):
            address = address.changed(since=periods.in_url(start))
        if end <= self._period.until or not address.get("until"):
            address = address.changed(until=periods.in_url(end))
        return address

    def labels(self) -> list[tuple[float, str]]:
        """Evenly spaced, and counted back from the last step, which is the one that people look for."""
        starts = [self._start]
        while (following := periods.end_of(starts[-1], self.step)) < self._end:
            starts.append(following)
        texts = [periods.label(start, self.step) for start in starts]
        most = _MOST_LABELS
        if self.step in ("minute", "hour"):
            most = _MOST_LONG_LABELS
        every = math.ceil(len(starts) / most)
        return [(self.place(start)[0], text) for start, text in zip(starts[::-every], texts[::-every], strict=True)]


def bars(
    axis: Axis, columns: Sequence[tuple[datetime, Sequence[Part]]], unit: Callable[[float], str], least_top: float = 0
) -> Chart:
    """Stacked bars, each with its first part at the bottom. `unit` writes a value on the axis."""
    top = _round_up(max([least_top, *(sum(part.value for part in parts) for _, parts in columns)]))
    segments = []
    for start, parts in columns:
        middle, step_width = axis.place(start)
        width = min(step_width * _BAR_SHARE, _WIDEST_BAR)
        shown = [part for part in parts if part.value > 0]
        scale = 100 / top
        if shown:
            scale = max(scale, _LOWEST_BAR / sum(part.value for part in shown))
        floor = 100.0
        for part in shown:
            height = part.value * scale
            reach_y = floor - height
            if part is shown[-1]:
                reach_y = min(reach_y, 0)
            text = f"{periods.label(start, axis.step)}: {part.text}"
            link = axis.narrowed(part.runs, start)
            place = (middle - width / 2, width, floor - height, height, reach_y, floor - reach_y)
            segments.append(Segment(part.colour, text, link, *place))
            floor -= height
    return Chart(segments, axis.labels(), [(100 - share * 100, unit(top * share)) for share in (0, 0.5, 1)])


def _round_up(value: float) -> float:
    """To a number whose half is round too."""
    if value <= 0:
        return 1
    power = 10.0 ** math.floor(math.log10(value))
    return next(power * factor for factor in (1, 2, 4, 6, 8, 10) if power * factor >= value)


def count_unit(value: float) -> str:
    for size, suffix in ((1e6, "M"), (1e3, "k")):
        if value >= size:
            return f"{value / size:g}{suffix}"
    return f"{value:g}"


def dollar_unit(value: float) -> str:
    if value >= 1:
        return f"${count_unit(value)}"
    if value >= 0.01:
        return f"${value:.2f}"
    return f"${value:.8f}".rstrip("0").rstrip(".")


def time_unit(longest_ms: float) -> tuple[int, str]:
    """The unit in which an axis has round numbers: its length in milliseconds, and its name."""
    for length, name in ((3_600_000, "h"), (60_000, "min"), (1000, "s")):
        if longest_ms >= 2 * length:
            return length, name
    return 1, "ms"
