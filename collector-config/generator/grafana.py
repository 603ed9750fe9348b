"""Panels and dashboards in Grafana's JSON."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

Json = dict[str, object]

_WIDTH = 24
_SOURCE = {"type": "prometheus", "uid": "${datasource}"}
_TAG = "agent-otel"
_VARIABLE_TITLES = {"job": "service"}
_LAST = {"calcs": ["lastNotNull"], "fields": "", "values": False}
_OPTIONS: dict[str, Json] = {
    "stat": {"reduceOptions": _LAST, "graphMode": "none", "colorMode": "value"},
    "bargauge": {"reduceOptions": _LAST, "orientation": "horizontal", "displayMode": "basic", "maxVizHeight": 32},
    "timeseries": {"legend": {"showLegend": True, "placement": "bottom"}, "tooltip": {"mode": "multi", "sort": "desc"}},
}


@dataclass(frozen=True)
class Panel:
    """What one panel shows, apart from its place on the dashboard."""

    type: Literal["stat", "bargauge", "timeseries"]
    title: str
    queries: Mapping[str, str]  # by legend
    unit: str = "short"
    description: str = ""
    limits: tuple[float, ...] = ()  # where it turns orange and red; a single one is red
    exemplars: bool = False


# A section's title, and its lines of panels.
Sections = Mapping[str, Sequence[Sequence[Panel]]]


def _field(panel: Panel) -> Json:
    colours = ("orange", "red")[2 - len(panel.limits) :]
    if panel.limits:
        base_colour = "green"
        limit_lines = "dashed"
    else:
        base_colour = "blue"
        limit_lines = "off"
    steps = [{"color": base_colour, "value": None}]
    limits = [{"color": colour, "value": limit} for colour, limit in zip(colours, panel.limits, strict=True)]
    field: Json = {"unit": panel.unit, "thresholds": {"mode": "absolute", "steps": [*steps, *limits]}}
    if panel.type == "timeseries":
        custom = {"fillOpacity": 10, "axisSoftMin": 0, "thresholdsStyle": {"mode": limit_lines}}
        return field | {"color": {"mode": "palette-classic"}, "custom": custom}
    if panel.type == "bargauge":  # or a lone bar would have no name, and the smallest no length
        (legend,) = panel.queries
        field |= {"displayName": legend.replace("}}", "}").replace("{{", "${__field.labels."), "min": 0}
    return field | {"color": {"mode": "thresholds"}}


def _panel(panel: Panel) -> Json:
    is_graph = panel.type == "timeseries"
    mode = {"datasource": _SOURCE, "range": is_graph, "instant": not is_graph, "exemplar": panel.exemplars}
    return {
        "type": panel.type,
        "title": panel.title,
        "description": panel.description,
        "datasource": _SOURCE,
        "targets": [
            {"refId": chr(ord("A") + index), "expr": query, "legendFormat": legend, **mode}
            for index, (legend, query) in enumerate(panel.queries.items())
        ],
        "fieldConfig": {"defaults": _field(panel), "overrides": []},
        "options": _OPTIONS[panel.type],
    }


def _laid_out(sections: Sections) -> Iterator[Json]:
    top = 0
    for title, lines in sections.items():
        yield {"type": "row", "title": title, "collapsed": False, "gridPos": {"x": 0, "y": top, "w": _WIDTH, "h": 1}}
        top += 1
        for line in lines:
            width = _WIDTH // len(line)
            height = 8
            if all(panel.type == "stat" for panel in line):
                height = 4
            for index, panel in enumerate(line):
                yield _panel(panel) | {"gridPos": {"x": index * width, "y": top, "w": width, "h": height}}
            top += height


def _variable(label: str, selector: str) -> Json:
    return {
        "type": "query",
        "name": label,
        "label": _VARIABLE_TITLES.get(label, label),
        "datasource": _SOURCE,
        "query": f"label_values({selector}, {label})",
        "refresh": 2,  # whenever the time range changes
        "sort": 1,
        "multi": True,
        "includeAll": True,
        "allValue": ".*",  # which, unlike a list of all values, matches a series without the label
        "current": {"text": "All", "value": "$__all"},
    }


def dashboard(name: str, title: str, sections: Sections, variables: Mapping[str, str]) -> Json:
    """A whole dashboard. `variables` gives each label a selector that finds its values."""
    source = {"type": "datasource", "name": "datasource", "label": "source", "query": "prometheus"}
    return {
        "uid": f"{_TAG}-{name}",
        "title": f"Agents: {title}",
        "tags": [_TAG],
        "schemaVersion": 39,
        "graphTooltip": 1,
        "refresh": "1m",
        "time": {"from": "now-1h", "to": "now"},
        "links": [{"type": "dashboards", "title": "Agents", "tags": [_TAG], "includeVars": True, "keepTime": True}],
        "templating": {"list": [source, *(_variable(label, selector) for label, selector in variables.items())]},
        "panels": [{"id": index, **panel} for index, panel in enumerate(_laid_out(sections), 1)],
    }
