"""What a page's function returns, and how that becomes HTML."""

from typing import Any

import jinja2

from agent_otel._dashboard import display, groupings, periods
from agent_otel._dashboard.address import RUN_STATUSES, Address
from agent_otel._readers import formatting

LIVE_SECONDS = 2  # between refreshes of a page that shows running work
IDLE_SECONDS = 15

_templates = jinja2.Environment(
    loader=jinja2.PackageLoader("agent_otel._dashboard"),
    autoescape=True,
    finalize=display.inert,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    auto_reload=False,
)
_templates.filters |= {
    function.__name__: function
    for function in (
        *(display.line, display.readable, display.preview, display.number, formatting.counted, display.score),
        *(display.when, display.exactly, display.took, display.marked, periods.parsed_time, periods.in_url),
        *(display.verbatim, display.field, display.bound, display.key_title, display.history_length, groupings.offered),
        *(formatting.dollars, formatting.tokens, formatting.token_columns, formatting.duration, formatting.percentage),
        *(formatting.left_out, formatting.after_name),
    )
}
_templates.globals |= {
    "Address": Address,
    "PRESETS": periods.PRESETS,
    "STATUSES": RUN_STATUSES,
    "UNKNOWN": display.UNKNOWN,
}


def compile_templates() -> None:
    for name in _templates.list_templates():
        _templates.get_template(name)


class Page:
    """A template and its values. With `refresh`, the browser fetches it again after so many seconds."""

    def __init__(self, template: str, *, refresh: int | None = None, **values: Any) -> None:
        self._template = template
        self._values = {"refresh": refresh, **values}

    def html(self, here: Address) -> str:
        return _templates.get_template(f"{self._template}.html").render(self._values, here=here)
