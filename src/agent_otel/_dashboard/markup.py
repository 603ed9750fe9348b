"""Builds escaped HTML. Stored text reaches a page only this way, since most Streamlit elements read Markdown."""

from collections.abc import Iterable, Sequence
from html import escape
from urllib.parse import quote

import streamlit as st

from agent_otel._model.values import printable
from agent_otel._readers.formatting import Spent, dollars, tokens

BLUE = "#3b82f6"
RED = "#e5484d"
GREEN = "#30a46c"
AMBER = "#e59b16"
PURPLE = "#8e6bd8"
GREY = "#8b8d98"
STYLE = f"""<style>
.block-container {{ padding-top: 3rem }}
.ao {{ font-size: .9rem; overflow-x: auto; overflow-wrap: anywhere }}
.ao table {{ width: 100%; border-collapse: collapse }}
.ao th {{ opacity: .65; font-weight: 600; text-align: left; white-space: nowrap }}
.ao th, .ao td {{ padding: .35rem .6rem; border-bottom: 1px solid #8883 }}
.ao .figure {{ text-align: right; white-space: nowrap; font-variant-numeric: tabular-nums }}
.ao a {{ color: {BLUE}; text-decoration: none }}
.ao h3 {{ font-size: 1.05rem; font-weight: 600; margin: 1rem 0 .3rem; padding: 0 }}
.ao pre {{ white-space: pre-wrap; background: #8881; padding: .5rem; margin: .2rem 0 .5rem; border-radius: 4px }}
.ao .faint {{ opacity: .65 }}
.ao .bad, .ao .error, .ao .abandoned {{ color: {RED} }}
.ao .refused, .ao .cancelled, .ao .interrupted {{ color: {AMBER} }}
.ao .running {{ color: {BLUE} }}
.ao summary {{ display: grid; grid-template-columns: 32% 1fr 4.5rem 5rem 5.5rem; gap: .6rem; align-items: center;
    padding: .2rem 0; border-bottom: 1px solid #8882; cursor: pointer }}
.ao summary:hover {{ background: #8881 }}
.ao summary > * {{ overflow: hidden; text-overflow: ellipsis; white-space: nowrap }}
.ao .bar {{ display: block; height: .7rem; min-width: 3px; border-radius: 2px }}
</style>"""


class Html(str):
    """Markup that this module made, and so does not escape again."""


def tag(name: str, *children: object, **attributes: str) -> Html:
    inner = "".join(_text(child) for child in children if child is not None)
    listed = "".join(f' {key.rstrip("_")}="{escape(value)}"' for key, value in attributes.items())
    return Html(f"<{name}{listed}>{inner}</{name}>")


def _text(value: object) -> str:
    if isinstance(value, Html):
        return value
    return "&#10;".join(escape(printable(line)) for line in str(value).split("\n"))


def show(*children: object) -> None:
    st.html(tag("div", *children, class_="ao"))


def table(head: Sequence[str], rows: Iterable[Sequence[object]], texts: int) -> None:
    """Show a table. The first `texts` columns hold text, and the rest hold figures."""

    def line(cell: str, row: Sequence[object]) -> Html:
        words = (tag(cell, value, class_="") for value in row[:texts])
        figures = (tag(cell, value, class_="figure") for value in row[texts:])
        return tag("tr", *words, *figures)

    lines = [line("td", row) for row in rows]
    if lines:
        show(tag("table", line("th", head), *lines))
    else:
        show(tag("p", "Nothing matches.", class_="faint"))


def status(value: str) -> Html:
    return tag("span", value, class_=value)


def session_link(session_id: str) -> Html:
    return tag("a", session_id, href=f"session?id={quote(session_id, safe='')}")


def bar(start: float, width: float, colour: str) -> Html:
    """A horizontal bar, whose start and width are shares of the row."""
    style = f"margin-left: min({start:.2%}, 100% - 3px); width: {width:.2%}; background: {colour}"
    return tag("span", tag("span", class_="bar", style=style), style="display: block; min-width: 6rem")


def spend_figures(spent: Spent) -> dict[str, str]:
    """The tiles of a record's tokens and cost."""
    counts = {"Tokens in": tokens(spent, spent.input_tokens), "Tokens out": tokens(spent, spent.output_tokens)}
    return counts | {"Cost": dollars(spent)}


def tiles(figures: dict[str, str]) -> None:
    """Show a row of headline figures. These are not escaped, so never pass stored text."""
    for column, (label, value) in zip(st.columns(len(figures)), figures.items(), strict=True):
        column.metric(label, value.replace("$", r"\$"))
