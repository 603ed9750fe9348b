"""The sidebar's filters, which keep their values from page to page."""

from datetime import date, datetime, time, timedelta
from typing import Any

import streamlit as st

from agent_otel._model.status import STATUSES
from agent_otel._readers.store_access import Choices, choices
from agent_otel.store import TelemetryStore

_PERIODS = {"Last hour": "1h", "Last 24 hours": "24h", "Last 7 days": "7d", "Last 30 days": "30d"}
_DATES = "Between dates"


@st.cache_resource(ttl=30, show_spinner=False)
def _choices(_store: TelemetryStore) -> Choices:
    return choices(_store)


def _menu(name: str, values: tuple[str, ...], placeholder: str = "All") -> str | None:
    # Streamlit forgets a widget's value with its page.
    kept = st.session_state.get(f"kept {name}")
    index = None
    if kept in values:
        index = values.index(kept)
    chosen = st.sidebar.selectbox(name.capitalize(), values, index, key=name, placeholder=placeholder)
    st.session_state[f"kept {name}"] = chosen
    return chosen


def filters(store: TelemetryStore, *more: str) -> dict[str, Any]:
    """Show the filters and return their values. `more` names those that only some pages have: `status`, `model`."""
    found: dict[str, Any] = {}
    if (period := _menu("time", (*_PERIODS, _DATES), "All time")) == _DATES:
        days = st.sidebar.date_input("Dates", (date.today() - timedelta(days=6), date.today()))
        if isinstance(days, tuple) and days:
            found["since"] = datetime.combine(days[0], time())
            found["until"] = datetime.combine(days[-1] + timedelta(days=1), time())
    elif period is not None:
        found["since"] = _PERIODS[period]
    known = _choices(store)
    menus = {name: {"status": ("running", *STATUSES), "model": known.models}[name] for name in more}
    menus |= {"team": known.teams, "project": known.projects, "profile": known.profiles, "label": known.labels}
    found |= {name: _menu(name, values) for name, values in menus.items()}
    if found["label"] is not None:
        found["label"] = dict([found["label"].split("=", 1)])
    return found
