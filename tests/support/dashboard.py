"""Reads the dashboard's pages and follows their links, with no server and no browser."""

import contextlib

from bs4 import BeautifulSoup
from starlette.testclient import TestClient

from agent_otel._dashboard.app import application
from agent_otel._dashboard.stores import Stores


def words(element):
    return " ".join(element.get_text(" ").split())


class Page:
    def __init__(self, client, address, status=200, params=None):
        self._client = client
        self.response = client.get(address, params=params)
        assert self.response.status_code == status, self.response.text
        self.html = BeautifulSoup(self.response.text, "html.parser")
        self.query = dict(self.response.url.params)

    def texts(self, selector):
        return [words(element) for element in self.html.select(selector)]

    def text(self, selector="main"):
        return " ".join(self.texts(selector))

    def column(self, title, table=0):
        found = self.html.select("table")[table]
        place = [words(cell) for cell in found.select("thead th")].index(title)
        return [words(row.select("td")[place]) for row in found.select("tbody tr")]

    def figures(self, selector):
        """Of a list of definitions."""
        return dict(zip(self.texts(f"{selector} dt"), self.texts(f"{selector} dd"), strict=True))

    def tile(self, label):
        return dict(zip(self.texts(".tile .label"), self.texts(".tile b"), strict=True))[label]

    def follow(self, text, selector="main a"):
        """The first link that has the text, or has it in its label."""
        for link in self.html.select(selector):
            if text in words(link) or text in link.get("aria-label", ""):
                return Page(self._client, link["href"])
        raise AssertionError(f"no link has {text!r}")

    def submit(self, **values):
        """The form that has these fields, as a browser would send it."""
        form = self.html.select_one(f"form:has([name={next(iter(values))}])")
        fields = {field["name"]: field.get("value", "") for field in form.select("input")}
        for menu in form.select("select"):
            fields[menu["name"]] = (menu.select_one("[selected]") or menu.option)["value"]
        return Page(self._client, form["action"], params=fields | values)


@contextlib.contextmanager
def browsing(location):
    """Gives a function that opens an address."""
    with contextlib.closing(Stores(location)) as stores:
        client = TestClient(application(stores), base_url="http://127.0.0.1:8501")
        with contextlib.closing(client):
            yield lambda address, status=200: Page(client, address, status)
