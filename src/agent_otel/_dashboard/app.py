"""The script that Streamlit runs for each view."""

import functools
from collections.abc import Callable
from urllib.parse import urlsplit

import streamlit as st

from agent_otel._dashboard import markup, session_page, summaries
from agent_otel._readers.store_access import EmptyError
from agent_otel.store import StoreError, TelemetryStore, open_store

_PAGES = {
    "Overview": summaries.overview,
    "Sessions": summaries.sessions,
    "Session": session_page.session,
    "Cost": summaries.cost,
    "Tools": summaries.tools,
}


def _show(page: Callable[[TelemetryStore], None]) -> None:
    try:
        with open_store(read_only=True) as store:
            if not store.events(limit=1) and not store.list_sessions(limit=1):
                raise EmptyError("the store holds no session yet")
            page(store)
    except EmptyError as error:
        st.header("Nothing here yet")
        markup.show(markup.tag("p", f"Run an agent, then reload this page ({error})."))
        st.code("opentelemetry-instrument python your_agent.py", language="sh")
        st.write("A program that exports its telemetry keeps no store unless `OTEL_AGENT_STORE` names one.")
    except (StoreError, ValueError) as error:
        markup.show(markup.tag("p", str(error), class_="bad"))


def main() -> None:
    st.set_page_config(page_title="agent-otel", layout="wide")
    # A page on the web can point its own name at this machine, and would then read the store.
    if urlsplit(f"//{st.context.headers.get('Host', '')}").hostname not in ("127.0.0.1", "localhost"):
        st.write("Open the dashboard as 127.0.0.1 or localhost.")
        return
    st.html(markup.STYLE)
    pages = [
        st.Page(functools.partial(_show, page), title=title, url_path=title.lower()) for title, page in _PAGES.items()
    ]
    st.navigation(pages).run()


if __name__ == "__main__":
    main()
