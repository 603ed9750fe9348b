"""A real browser follows the dashboard's links, through a store that the `openai` instrumentor filled."""

import contextlib
import hashlib
import re
from pathlib import Path
from urllib.parse import urlsplit

import pytest
from playwright.sync_api import expect, sync_playwright

from support import mock_llm
from support.openai_program import client_variables
from support.processes import Programs, free_port, is_listening, require, wait_for

ODD = "<img src=x onerror=alert(1)> **bold** [link](/x)"
FORECASTS = """
    import contextlib, http.server, sys
    import openai
    from opentelemetry import context, propagate
    import agent_otel as ao

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            token = context.attach(propagate.extract({key.lower(): value for key, value in self.headers.items()}))
            status = 503
            with contextlib.suppress(openai.RateLimitError), ao.agent("forecaster"):
                messages = [{"role": "user", "content": "Forecast, please"}]
                openai.OpenAI(max_retries=0).chat.completions.create(model=self.path[1:], messages=messages)
                status = 200
            context.detach(token)
            self.send_response(status)
            self.end_headers()

    server = http.server.HTTPServer(("127.0.0.1", 0), Handler)
    print(server.server_port, flush=True)
    for _ in range(2):
        server.handle_request()
"""
FRONT = f"""
    import contextlib, os, urllib.request
    import openai
    from opentelemetry import propagate
    import agent_otel as ao

    def create(**request):
        return openai.OpenAI().chat.completions.create(model="gpt-4o-mini", **request)

    @ao.tool
    def get_weather(model):
        headers = {{}}
        propagate.inject(headers)
        urllib.request.urlopen(urllib.request.Request(f"{{os.environ['FORECASTS']}}/{{model}}", headers=headers))
        return "18 degrees"

    @ao.agent("guide")
    def answer(question, model):
        messages = [{{"role": "system", "content": "Be brief."}}, {{"role": "user", "content": question}}]
        reply = create(messages=messages, tools=[{{"type": "function", "function": {{"name": "get_weather"}}}}])
        asked = reply.choices[0].message
        result = {{"role": "tool", "tool_call_id": asked.tool_calls[0].id, "content": get_weather(model)}}
        messages += [asked.model_dump(exclude_none=True), result]
        list(create(messages=messages, stream=True, stream_options={{"include_usage": True}}))
        ao.score("helpful", 0.8)

    with ao.session("chat-1", team="travel", user="u-7"), contextlib.suppress(OSError):
        for question, model in [("Weather in Paris?", "gpt-4o"), ("And tomorrow?", "fail-429")]:
            with ao.turn(question):
                answer(question, model)
    odd = {ODD!r} + " a pasted log\\n" * 300 + "x" * 300
    with ao.session(odd, team=odd, user=odd, labels={{"k": odd}}), ao.turn(odd), ao.agent(odd):
        create(messages=[{{"role": "user", "content": odd}}])
        ao.score(odd, 0.1, comment=odd)
        with contextlib.suppress(ValueError), ao.tool(odd):
            raise ValueError(odd)
"""
WAITING = """
    import sys
    import agent_otel as ao
    with ao.agent("research"):
        for _ in range(2):
            with ao.model("gpt-4o", provider="openai") as call:
                call.usage(input=100_000, output=0)
            with ao.tool("wait"):
                sys.stdin.readline()
"""
expect.set_options(timeout=20_000)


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
def serving(programs, location):
    port = free_port()
    with programs.start([programs.bin / "agent-otel", "dashboard", "--store", location, "--port", port]):
        wait_for(lambda: is_listening(port))
        yield f"http://127.0.0.1:{port}"


def fill(programs, location):
    with contextlib.ExitStack() as stack:
        llm = mock_llm.start()
        stack.callback(llm.server_close)
        stack.callback(llm.shutdown)
        variables = client_variables(llm) | {"OTEL_AGENT_STORE": location, "OTEL_AGENT_CAPTURE": "all"}
        variables |= {"OTEL_AGENT_PROPAGATE": "both", "OTEL_RESOURCE_ATTRIBUTES": "service.version=2.1"}
        forecasts = stack.enter_context(programs.start(FORECASTS, OTEL_SERVICE_NAME="forecasts", **variables))
        address = f"http://127.0.0.1:{forecasts.stdout.readline().strip()}"
        programs.run(FRONT, OTEL_SERVICE_NAME="front", FORECASTS=address, **variables)
        assert forecasts.wait(30) == 0


@pytest.fixture(scope="module", params=["sqlite", "postgres"])
def url(request, tmp_path_factory):
    programs = Programs(tmp_path_factory.mktemp("dashboard"))
    location = programs.folder / "store.db"
    if request.param == "postgres":
        location = request.getfixturevalue("postgres").new_database()
    fill(programs, location)

    def fingerprint():
        return isinstance(location, Path) and hashlib.sha256(location.read_bytes()).digest()

    before = fingerprint()
    with serving(programs, location) as url:
        yield url
    assert fingerprint() == before


@pytest.fixture
def has_script():
    return True


@pytest.fixture
def page(browser, has_script):
    page = browser.new_page(viewport={"width": 1280, "height": 800}, java_script_enabled=has_script)
    hosts, complaints = set(), []
    page.on("request", lambda request: hosts.add(urlsplit(request.url).hostname))
    page.on("pageerror", lambda error: complaints.append(error.message))
    page.on("console", lambda message: "Content Security" in message.text and complaints.append(message.text))
    yield page
    assert (hosts - {"127.0.0.1", "other.test"}, complaints) == (set(), [])
    page.close()


def figure(page, name):
    return page.locator("#selection .figures div").filter(has_text=name).locator("dd")


@pytest.mark.parametrize("has_script", [True, False])
def test_from_a_bar_to_the_failure_in_another_service(page, url):
    page.goto(url)
    page.get_by_role("link", name=re.compile("1 failed run")).click()
    page.get_by_role("link", name="And tomorrow?").click()
    expect(page.locator(".node bdi")).to_have_text(["guide", "gpt-4o-mini", "get_weather", "forecaster", "fail-429"])
    expect(page.locator(".node .service")).to_have_text(["front", "forecasts"])
    page.locator(".node", has_text="fail-429").click()
    expect(page.locator(".failure")).to_contain_text("Rate limit reached")
    expect(page.locator(".from-user")).to_contain_text("Forecast, please")
    page.locator("#selection").get_by_role("link", name="forecasts").click()
    expect(page.locator("a.subject")).to_have_count(2)


def test_a_model_call_reads_as_a_conversation_and_its_url_holds(page, url):
    page.goto(f"{url}/sessions")
    page.get_by_role("link", name="chat-1").click()
    expect(page.locator(".exchange").first).to_contain_text(mock_llm.TEXT)
    page.get_by_role("link", name="guide").first.click()
    page.locator(".node", has_text="gpt-4o-mini").last.click()
    for _ in range(2):
        expect(page.locator(".role")).to_have_text(["system", "user", "assistant", "tool", "assistant"])
        expect(page.locator(".from-assistant").first).to_contain_text("Calls get_weather")
        expect(page.locator(".from-tool")).to_contain_text("18 degrees")
        expect(figure(page, "Tokens in")).to_have_text("1,000")
        expect(figure(page, "Cost")).to_have_text("$0.000225")
        expect(figure(page, "First token")).to_contain_text("s")
        page.reload()
    page.go_back()
    expect(page.locator("#selection h2")).to_have_text("guide")


def test_the_keyboard_is_enough(page, url):
    page.goto(url)
    page.keyboard.press("/")
    page.keyboard.type("weather paris\n")
    expect(page.locator("mark").first).to_be_visible()
    page.keyboard.press("j")
    page.keyboard.press("Enter")
    expect(page.locator(".is-selected")).to_be_visible()
    page.locator(".node").first.press("Enter")
    for key, name in [("", "guide"), ("j", "gpt-4o-mini"), ("ArrowDown", "get_weather"), ("k", "gpt-4o-mini")]:
        if key:
            page.keyboard.press(key)
        expect(page.locator("#selection h2")).to_have_text(name)
        expect(page.locator(".node[aria-current]")).to_be_focused()
    press = "document.body.dispatchEvent(new KeyboardEvent('keydown', {key: 'j', bubbles: true}));"
    page.evaluate(press * 2)  # the second comes before the first has been answered
    expect(page.locator("#selection h2")).to_have_text("forecaster")


@pytest.mark.parametrize("selector", ["summary.button", "td a[href*=travel]"])
def test_an_update_leaves_the_focus_where_it_was(page, url, selector):
    page.clock.install()
    page.goto(f"{url}/runs")
    page.locator(selector).last.focus()
    before = page.query_selector("main")
    page.clock.fast_forward(15_000)
    before.wait_for_element_state("hidden")
    expect(page.locator(selector).last).to_be_focused()


def test_a_key_moves_on_from_any_link_of_a_row(page, url):
    page.goto(f"{url}/runs")
    page.get_by_role("link", name="travel").first.press("j")
    expect(page.locator("a.subject").nth(2)).to_be_focused()


@pytest.mark.parametrize("has_script", [False])
def test_filters_and_dates_hold_and_clear(page, url):
    page.goto(f"{url}/runs")
    page.get_by_text("Dates").click()
    page.get_by_label("From (UTC)").fill("2020-02-03T04:05")
    page.get_by_role("button", name="Set the period").click()
    page.get_by_text("Filter", exact=True).click()
    page.get_by_label("Team", exact=True).select_option("travel")
    page.get_by_role("button", name="Apply").click()
    page.get_by_role("link", name="Tools").click()
    expect(page).to_have_url(f"{url}/tools?since=2020-02-03T04:05&team=travel")
    expect(page.locator("tbody tr")).to_have_text([re.compile(r"get_weather.*50\.0%", re.DOTALL)])
    page.get_by_role("link", name="Remove the filter team").click()
    expect(page.locator("tbody tr")).to_have_count(2)


def test_awkward_text_stays_text_and_breaks_no_layout(page, url):
    def check():
        assert ODD in page.locator("main").inner_text()
        assert page.locator("img[src=x], a[href='/x']").count() == 0
        too_wide = "all => all.filter(it => it.scrollWidth > it.clientWidth).map(it => it.className)"
        assert page.locator("html, .card, .tile, td.figure").evaluate_all(too_wide) == []
        assert page.locator("h1").bounding_box()["height"] < 40

    for path in ("/", "/tools", "/cost?by=user", "/runs/compare?by=team", "/runs/live", "/search?q=pasted"):
        page.goto(url + path)
        check()
    for path in ("/runs", "/sessions"):
        page.goto(url + path)
        check()
        page.locator("a.subject").first.click()
        expect(page.locator(".crumb")).to_be_visible()
        check()
    page.locator("a.summary").click()
    score, track = (page.locator(".node:has(.kind-score)").locator(it).bounding_box() for it in ("b", ".track"))
    assert score["x"] + score["width"] <= track["x"]


def test_a_name_with_line_breaks_survives_the_filters_form(page, url):
    page.goto(f"{url}/runs")
    page.locator("a[href*='user=']").first.click()
    page.get_by_text("Filter", exact=True).click()
    page.get_by_label("Team", exact=True).select_option(index=1)
    page.get_by_role("button", name="Apply").click()
    expect(page.locator(".chip")).to_have_text([re.compile("pasted log")] * 2)
    expect(page.locator("a.subject")).to_have_count(1)


def test_an_empty_store_fills_and_running_work_updates_by_itself(page, programs):
    with serving(programs, "store.db") as url:
        page.goto(f"{url}/runs/live")
        expect(page.get_by_text("Nothing here yet")).to_be_visible()
        assert not (programs.folder / "store.db").exists()
        setting = page.locator("pre").inner_text().split()[0]
        with programs.start(WAITING, **dict([setting.split("=")])) as agent:
            row = page.get_by_label("Running").locator("tbody tr")
            expect(row).to_contain_text(re.compile(r"research.*wait.* s.*\$0\.2500", re.DOTALL))
            print(file=agent.stdin, flush=True)
            expect(row).to_contain_text("$0.5000")
            row.get_by_role("link", name="wait").click()
            expect(page.locator("#selection .status")).to_have_text("running")
            print(file=agent.stdin, flush=True)
            expect(page.locator(".heading .status")).to_have_text("ok")
            expect(page.locator("#selection h2")).to_have_text("wait")
        page.goto(f"{url}/runs/live")
    expect(page.get_by_text("this page is not being updated")).to_be_visible()


def test_the_theme_the_host_check_and_a_busy_port(page, programs):
    def lightness():
        return int(page.evaluate("getComputedStyle(document.body).backgroundColor").split(",")[1])

    with serving(programs, "store.db") as url:
        page.emulate_media(color_scheme="dark")
        page.goto(url)
        assert lightness() < 50
        page.get_by_role("button", name="Light or dark").click()
        page.reload()
        assert lightness() > 200
        page.goto(url.replace("127.0.0.1", "other.test"))
        expect(page.get_by_text("Open the dashboard as 127.0.0.1")).to_be_visible()
        assert "see --port" in programs.cli("dashboard", "--port", urlsplit(url).port, check=False).stderr
