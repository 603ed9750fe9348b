"""Draws bar and line charts over time, with Vega-Lite."""

from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any

import streamlit as st

from agent_otel._model.values import cut, printable

_LABEL_FORMATS = {"hour": "%b %d %H:%M", "day": "%b %d", "week": "%b %d", "month": "%b %Y"}
_SECONDS = {"hour": 3600, "day": 86_400, "week": 7 * 86_400, "month": 28 * 86_400}
_MIN_SLOTS = 12


def over_time(
    title: str,
    points: Sequence[tuple[datetime, str, float | None]],
    period: str,
    *,
    colours: Mapping[str, str] | None = None,
    as_lines: bool = False,
    number_format: str = "~s",
) -> None:
    """Draw a chart. Each point holds the start of a period, the name of its series and its value."""
    width = _SECONDS[period] * 1000
    values = [
        {"at": at.timestamp() * 1000, "series": cut(printable(series), 60), "value": value}
        for at, series, value in points
        if value is not None
    ]
    starts = [int(at.timestamp()) * 1000 for at, _, _ in points] or [0]
    edges = (min(min(starts), max(starts) - _MIN_SLOTS * width), max(starts) + width)
    domain = [{"expr": f"toDate({edge})"} for edge in edges]
    axis = {"format": _LABEL_FORMATS[period], "tickCount": 4, "grid": False}
    x = {"type": "temporal", "title": None, "scale": {"type": "utc", "domain": domain}, "axis": axis}
    y = {"type": "quantitative", "title": None, "axis": {"format": number_format, "tickCount": 4}}
    colour: dict[str, Any] = {"field": "series", "title": None, "legend": {"orient": "bottom", "offset": 0}}
    if colours is not None:
        colour["scale"] = {"domain": list(colours), "range": list(colours.values())}
    tooltip = [{"field": "when"}, {"field": "series"}, {"field": "value", "format": ",.6~r", "type": "quantitative"}]
    shape = {"x": {"field": "middle", **x}, "y": {"field": "value", **y}}
    if not as_lines:
        shape = {
            "x": {"field": "from", **x},
            "x2": {"field": "to"},
            "y": {"field": "low", **y},
            "y2": {"field": "high"},
        }
    places = {"from": 0.08, "middle": 0.5, "to": 0.92}
    transform = [
        *({"calculate": f"datum.at + {width * share}", "as": name} for name, share in places.items()),
        {"calculate": f"utcFormat(datum.at, '{_LABEL_FORMATS[period]}')", "as": "when"},
        {"stack": "value", "groupby": ["at"], "as": ["low", "high"]},
    ]
    st.markdown(f"**{title}**")
    if values:
        mark: dict[str, object] = {"type": "rect"}
        if as_lines:
            mark = {"type": "line", "point": True}
        encoding = {**shape, "color": colour, "tooltip": tooltip}
        st.vega_lite_chart(values, {"mark": mark, "height": 240, "transform": transform, "encoding": encoding})
    else:
        st.caption("No data.")
