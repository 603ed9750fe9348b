"""The reference tables in the docs. `python -m support.references`, in `tests`, writes them anew."""

import re

from agent_otel._config.settings import TABLE
from agent_otel._metrics import catalog
from agent_otel._runtime import health

from support.processes import ROOT


def code(*words):
    return ", ".join(f"`{word}`" for word in words)


def default_of(row):
    values = row.default if isinstance(row.default, tuple) else [row.default]
    return code(",".join(str(value).lower() for value in values)) if row.default or row.default is False else ""


def tables():
    def shown(metric):
        return f"mastra_{metric.name.removesuffix('_total')}{'_total' * (metric.type == 'counter')}"

    return {
        "settings": [
            ("Variable", "Argument", "Default", "Meaning"),
            *((code(row.variable), code(row.name), default_of(row), row.help) for row in TABLE.values()),
        ],
        "metrics": [
            ("Name", "Type", "Labels", "Meaning"),
            *((code(shown(it)), it.type, code(*it.labels), it.help) for it in catalog.METRICS),
        ],
        "health": [
            ("Name", "Meaning"),
            *((code(name), meaning) for name, meaning in (health.COUNTERS | health.GAUGES).items()),
        ],
    }


def refreshed(page):
    def table(match):
        head, *rows = tables()[match[1]]
        lines = [f"| {' | '.join(head)} |", "|---" * len(head) + "|", *(f"| {' | '.join(row)} |" for row in rows)]
        return "\n".join([f"<!-- generated: {match[1]} -->", *lines, "<!-- end -->"])

    return re.sub(r"<!-- generated: (\w+) -->.*?<!-- end -->", table, page, flags=re.DOTALL)


if __name__ == "__main__":
    for path in (ROOT / "docs").glob("*.md"):
        path.write_text(refreshed(path.read_text()))
