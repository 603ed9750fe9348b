"""The dashboard as an ASGI application: its routes, its guards, and the pages for what goes wrong."""

import functools
import re
import shlex
from collections.abc import Callable
from pathlib import Path
from urllib.parse import unquote

from starlette.applications import Starlette
from starlette.background import BackgroundTask
from starlette.datastructures import Headers, MutableHeaders
from starlette.requests import Request
from starlette.responses import HTMLResponse, PlainTextResponse, RedirectResponse, Response
from starlette.routing import Mount, Route
from starlette.staticfiles import StaticFiles
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from agent_otel._config import parsers, settings
from agent_otel._dashboard import compare_page, cost_page, lists, overview, run_page, session_page
from agent_otel._dashboard.address import Address
from agent_otel._dashboard.page import LIVE_SECONDS, Page
from agent_otel._dashboard.stores import Stores
from agent_otel._readers.store_access import EmptyError, NotFoundError, extent
from agent_otel.store import StoreError

View = Callable[[Address, Stores], Page | Address]
_VIEWS: dict[str, View] = {
    "/": overview.overview,
    "/overview": overview.overview,
    "/runs": lists.runs,
    "/runs/live": lists.live,
    "/runs/compare": compare_page.compare,
    "/runs/{trace_id}": run_page.run,
    "/sessions": lists.sessions,
    "/session": session_page.session,
    "/cost": cost_page.cost,
    "/tools": lists.tools,
    "/search": lists.search,
}
_HOSTS = ("127.0.0.1", "localhost")
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; style-src 'self'; script-src 'self'; img-src 'self'; "
    "connect-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}


def application(stores: Stores) -> ASGIApp:
    routes = [Route(path, functools.partial(_respond, view, stores)) for path, view in _VIEWS.items()]
    files = Mount("/static", StaticFiles(directory=Path(__file__).with_name("static")))
    return _guarded(Starlette(routes=[*routes, files], exception_handlers={404: _no_such_page}))


def _guarded(app: ASGIApp) -> ASGIApp:
    """Checks the host: a page on the web can point its own name at this machine, and would then read the store."""

    async def guard(scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                headers.update(_HEADERS)
                headers.setdefault("Cache-Control", "no-cache")
            await send(message)

        answer = app
        if Headers(scope=scope).get("host", "").partition(":")[0].lower() not in _HOSTS:
            answer = PlainTextResponse("Open the dashboard as 127.0.0.1 or localhost.", 403)
        await answer(scope, receive, send_with_headers)

    return guard


def _respond(view: View, stores: Stores, request: Request) -> Response:
    here = Address(request.url.path, tuple(request.query_params.multi_items()))
    if here.get("keep") is not None:
        return RedirectResponse(str(here.submitted()), 303)
    try:
        stores.ask(extent)  # raises if the store is empty
        found = view(here, stores)
        if isinstance(found, Address):
            return RedirectResponse(str(found), 303)
        headers = {"Cache-Control": "no-store"}  # prompts stay out of the browser's cache on disk
        return HTMLResponse(found.html(here), headers=headers, background=BackgroundTask(stores.renew_menus))
    except EmptyError as error:
        page = Page("empty", refresh=LIVE_SECONDS, reason=str(error), setting=_store_setting(stores.location))
        return HTMLResponse(page.html(here))
    except NotFoundError as error:
        return _problem(here, 404, "Not found", str(error))
    except ValueError as error:
        return _problem(here, 400, "This address is not valid", str(error))
    except StoreError as error:
        return _problem(here, 503, "The store cannot answer", str(error))


def _store_setting(location: str | None) -> str:
    """What makes a program write where this dashboard reads."""
    if location is not None:
        named = parsers.database(location)
    elif (configured := settings.load().store) is not None:
        named = configured
    else:
        return ""
    if parsers.is_postgres_url(named):
        named = re.sub(r"([?&][^=&?]*=)[^&]*", _without_password, named)
        named = re.sub(r"(?s)(://[^:]*:).*@", r"\1PASSWORD@", named)
    return f"OTEL_AGENT_STORE={shlex.quote(named)} "


def _without_password(parameter: re.Match[str]) -> str:
    if "password" in unquote(parameter[1]).lower():
        return f"{parameter[1]}PASSWORD"
    return parameter[0]


def _no_such_page(request: Request, _error: Exception) -> Response:
    return _problem(Address("/"), 404, "Not found", f"there is no page {request.url.path!r}")


def _problem(here: Address, status: int, title: str, reason: str) -> Response:
    return HTMLResponse(Page("problem", title=title, reason=reason).html(here), status)
