"""A real browser opens the dashboard."""

import contextlib
import hashlib
from urllib.parse import urlsplit

import pytest
from playwright.sync_api import expect, sync_playwright

from support.processes import ROOT, Programs, free_port, is_listening, require, wait_for

ODD = "<img src=x onerror=alert(1)> **bold** [link](/x) :red[$a$]"
ODD_RUN = f"""
    import contextlib, agent_otel as ao
    odd = {ODD!r}
    with ao.session(odd, team=odd, project=odd, profile=odd, labels={{odd: odd}}), ao.turn(odd), ao.agent(odd):
        ao.decision(odd, chosen=odd)
        with ao.model(odd) as call:
            call.usage(1, 1)
        with contextlib.suppress(ValueError):
            ao.tool(odd)(float)(odd)
"""
expect.set_options(timeout=30_000)


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        arguments = [
            "--no-sandbox",
            "--no-proxy-server",
            "--host-resolver-rules=MAP other.test 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        ]
        yield playwright.chromium.launch(executable_path=require("chromium"), args=arguments)


@contextlib.contextmanager
def serving(programs):
    port = free_port()
    with programs.start([programs.bin / "agent-otel", "dashboard", "--store", "store.db", "--port", port]):
        wait_for(lambda: is_listening(port))
        yield f"http://127.0.0.1:{port}"


@pytest.fixture(scope="module")
def url(tmp_path_factory):
    programs = Programs(tmp_path_factory.mktemp("dashboard"))
    variables = {"OTEL_AGENT_STORE": "store.db", "OTEL_AGENT_CAPTURE": "tool_arguments,tool_results,turn_input"}
    for source in (ROOT / "examples" / "support_agent.py", ODD_RUN):
        programs.run(source, **variables)

    def fingerprint():
        return hashlib.sha256((programs.folder / "store.db").read_bytes()).digest()

    before = fingerprint()
    with serving(programs) as url:
        yield url
    assert fingerprint() == before


@pytest.fixture
def page(browser):
    page, hosts = browser.new_page(viewport={"width": 1400, "height": 1100}), set()
    page.on("request", lambda request: hosts.add(urlsplit(request.url).hostname))
    yield page
    assert hosts <= {"127.0.0.1", "other.test", None}
    assert page.locator("[data-testid=stException], img[src=x], a[href='/x']").count() == 0
    page.close()


def tile(page, label):
    return (
        page.get_by_test_id("stMetric").filter(has=page.get_by_text(label, exact=True)).get_by_test_id("stMetricValue")
    )


def choose(page, label, option):
    page.get_by_role("combobox", name=label).click()
    page.get_by_role("option", name=option).click()


def test_the_overview(page, url):
    page.goto(url)
    expect(tile(page, "Runs")).to_have_text("4")
    expect(tile(page, "Errors")).to_have_text("2")
    charts = page.get_by_test_id("stVegaLiteChart")
    expect(charts.get_by_label("X-axis", exact=False).filter(has_text=":00")).to_have_count(4)
    expect(charts.first.get_by_label("series: others").last).to_be_visible()
    expect(page.get_by_role("cell", name=ODD, exact=True)).to_be_visible()
    choose(page, "Team", "support")
    expect(tile(page, "Runs")).to_have_text("3")
    page.get_by_role("link", name="Tools").click()
    expect(page.get_by_role("row").filter(has_text="find_order")).to_contain_text("50.0%")
    expect(page.get_by_role("row")).to_have_count(2)  # the filter came along


def test_a_filter_and_a_sessions_link(page, url):
    page.goto(f"{url}/sessions")
    expect(page.get_by_role("row")).to_have_count(3)
    choose(page, "Model", "gpt-4o-mini")
    expect(page.get_by_role("row")).to_have_count(2)
    page.get_by_role("link", name="demo").click()
    expect(page).to_have_url(f"{url}/session?id=demo")
    expect(page.get_by_role("heading", name="Turn 2: Where is order Z-9?")).to_be_visible()
    expect(tile(page, "Tokens out")).to_have_text("800")
    page.locator("summary").filter(has_text="tool find_order").first.click()
    expect(page.locator("details[open]")).to_contain_text('"order_id": "A-1"')
    expect(page.locator("details[open]")).to_contain_text("shipped on Monday")
    expect(page.get_by_role("row").filter(has_text="KeyError")).to_contain_text(
        "decision how to answer → tool_call find_order"
    )


def test_cost_by_team(page, url):
    page.goto(f"{url}/cost")
    expect(page.get_by_role("row").filter(has_text=ODD)).to_contain_text("unpriced")
    page.get_by_role("radiogroup", name="By").get_by_text("team").click()
    page.get_by_role("radiogroup", name="Period").get_by_text("month").click()
    expect(page.get_by_role("columnheader", name="Month")).to_be_visible()
    expect(page.get_by_role("row").filter(has_text="support")).to_contain_text("$0.000")
    expect(tile(page, "Requests")).to_have_text("5")


def test_stored_text_is_shown_as_text(page, url):
    page.goto(f"{url}/sessions")
    choose(page, "Profile", ODD)
    choose(page, "Time", "Between dates")
    expect(page.get_by_role("row")).to_have_count(2)
    page.get_by_role("link", name=ODD).click()
    expect(page.get_by_role("heading", name=f"Turn 1: {ODD}")).to_be_visible()
    expect(page.locator("summary").filter(has_text=f"decision {ODD} → {ODD}")).to_be_visible()
    page.goto(f"{url}/session?id=**no**")
    expect(page.locator(".bad")).to_contain_text("**no**")


def test_it_answers_only_to_its_own_name(page, url):
    page.goto(url.replace("127.0.0.1", "other.test"))
    expect(page.get_by_text("Open the dashboard as 127.0.0.1")).to_be_visible()


def test_an_empty_store_says_how_to_fill_it(page, programs):
    with serving(programs) as url:
        page.goto(url)
        expect(page.get_by_text("opentelemetry-instrument python")).to_be_visible()
        busy = programs.cli("dashboard", "--port", urlsplit(url).port, check=False)
    assert ("see --port" in busy.stderr, (programs.folder / "store.db").exists()) == (True, False)
