"""What the pages show of one store, and where their links lead."""

import time
from datetime import UTC, datetime, timedelta

import pytest

from support.dashboard import browsing
from support.in_process import InProcess

ODD = "<img src=x onerror=alert(1)> &amp; {{7*7}} \"q\" 'q' ?a=b#c/%20"
STORY = f"""
    import contextlib, time
    from opentelemetry import trace
    import agent_otel as ao

    def call(model, tokens=1000):
        with ao.model(model, provider="openai") as made:
            made.usage(input=tokens, output=100)

    @ao.tool
    def find_order(order_id):
        if order_id.startswith("Z"):
            raise KeyError(f"order {{order_id}} does not exist")
        return "x" * 5000 + "the end"

    with ao.session("recovered", team="acme", user="u-1", labels={{"prompt": "v1"}}):
        with contextlib.suppress(KeyError), ao.turn("Where is Z-9?"), ao.workflow("ticket"), ao.agent("support"):
            call("gpt-4o-mini")
            ao.decision("how to answer", chosen="look it up", reasoning="it names an order")
            find_order("Z-9")
        with ao.turn("And A-1?"), ao.agent("second"):
            call("gpt-4o", 20_000)
            find_order("A-1")
            ao.score("helpful", 0.9)
    with ao.session("handled", team="globex", labels={{"prompt": "v2"}}), ao.agent("patient"):
        with contextlib.suppress(KeyError):
            find_order("Z-77")
        with ao.model("gpt-4o"):
            pass
        ao.score("helpful", 0.2, comment="gave up too soon")
    with ao.session("limited"), contextlib.suppress(ao.LimitExceeded), ao.agent("looping", limits={{"model_calls": 1}}):
        call("house-model")
        call("house-model")
    odd = {ODD!r}
    with ao.session(odd, team=odd, project=odd, user=odd, labels={{"k": odd}}, metadata={{odd: odd}}), ao.turn(odd):
        with ao.agent(odd), contextlib.suppress(ValueError):
            ao.decision(odd, chosen=odd)
            ao.score(odd, 0.5, comment=odd + "\\u202e")
            call(odd)
            ao.tool(odd)(float)(odd)
    start = time.time_ns() - 6 * 86_400 * 10**9
    attributes = {{"gen_ai.operation.name": "invoke_agent", "gen_ai.agent.name": "earlier"}}
    trace.get_tracer("test").start_span("invoke_agent", attributes=attributes, start_time=start).end(start + 10**11)
"""
PAGES = [
    "/",
    "/overview",
    "/runs",
    "/sessions",
    "/session",
    "/runs/live",
    "/runs/compare",
    "/cost",
    "/tools",
    "/search",
]


def write_story(folder, location):
    InProcess(folder).run(STORY, OTEL_AGENT_STORE=location, OTEL_AGENT_CAPTURE="all")
    return location


@pytest.fixture(scope="module")
def story_location(tmp_path_factory):
    folder = tmp_path_factory.mktemp("story")
    return write_story(folder, str(folder / "store.db"))


@pytest.fixture(scope="module")
def visit(story_location):
    with browsing(story_location) as visit:
        yield visit


def names(page):
    return page.texts(".subject b")


def test_a_session_is_found_by_any_failed_run_and_by_a_handled_error(visit):
    sessions = visit("/sessions")
    failed = sessions.follow("With a failed run")
    assert (names(failed), failed.column("Last run")) == (["recovered"], ["ok"])
    assert names(sessions.follow("With any error")) == [ODD, "handled", "recovered"]


def test_one_failure_counts_once_everywhere_and_a_session_names_all_its_models(visit):
    sessions = visit("/sessions?team=acme")
    assert (sessions.column("Errors"), sessions.column("Models")) == (["1"], ["gpt-4o-mini gpt-4o"])
    assert sessions.follow("recovered").tile("Errors") == visit("/?team=acme").tile("Errors") == "1"
    assert visit("/runs?team=acme").column("Errors") == ["0", "1"]


def test_filters_clear_one_by_one_and_dates_hold_from_page_to_page(visit):
    page = visit("/runs?sort=cost").submit(team="acme").submit(model="gpt-4o").submit(since="2020-01-01T10:30")
    assert page.query == {"sort": "cost", "team": "acme", "model": "gpt-4o", "since": "2020-01-01T10:30"}
    assert names(page) == ["second"]
    assert names(page.submit(team="")) == names(page.follow("Remove the filter team")) == ["second", "patient"]
    cost = page.follow("Cost", ".top a")
    assert cost.html.select_one("#since")["value"] == "2020-01-01T10:30"
    assert cost.column("Model") == ["gpt-4o"]
    assert page.follow("Clear all").query == {"sort": "cost"}


def test_a_label_replaces_another_of_its_key(visit):
    assert names(visit("/sessions?label=prompt=v1").submit(label="prompt=v2")) == ["handled"]


@pytest.mark.parametrize(("column", "first"), [("Cost", "second"), ("Duration", "earlier"), ("Score", "patient")])
def test_runs_sort(visit, column, first):
    assert names(visit("/runs").follow(column, "th a"))[0] == first


def test_a_second_click_turns_the_order_round(visit):
    assert names(visit("/sessions").follow("Score", "th a").follow("Score", "th a"))[0] == "recovered"


def test_numbers_lead_to_their_runs(visit):
    overview = visit("/")
    assert names(overview.follow("Failed runs")) == names(overview.follow("1 failed run", ".chart a")) == ["ticket"]
    assert names(overview.follow("1 run in all", ".chart a")) == ["earlier"]
    assert names(visit("/tools").follow("find_order")) == ["patient", "second", "ticket"]
    assert names(visit("/tools?team=acme").follow("1", "td a.bad")) == ["ticket"]
    assert names(visit("/cost").follow("gpt-4o-mini", "td a")) == ["ticket"]
    assert names(visit("/cost?by=user").follow("u-1", ".chart a")) == ["second", "ticket"]
    assert names(visit("/cost?by=label:prompt").follow("v2", "td a")) == ["patient"]


def test_an_error_leads_to_the_operation_where_it_arose(visit):
    run = visit("/").follow("Z-77").follow("patient", "a.subject")
    assert run.text("#selection h2") == "find_order"
    assert "Handled" in run.text(".problems")


def test_a_failed_run_opens_at_its_failure_with_the_cause(visit):
    run = visit("/runs").follow("ticket")
    assert "order Z-9 does not exist" in run.text(".failure")
    assert run.texts(".causes li")[-3:] == ["how to answer → look it up it names an order", "find_order", "KeyError"]
    assert run.follow("how to answer", ".causes a").figures("#selection .fields")["chosen"] == "look it up"


def test_a_parent_shows_the_cost_beneath_it_and_folds(visit):
    root = visit("/runs").follow("ticket").follow("ticket", ".node")
    assert root.figures("#selection .figures")["Cost"] == root.figures(".heading")["Cost"] == "$0.000210"
    folded = root.follow("Fold support")
    assert folded.texts(".node bdi") == ["ticket", "support"]
    assert len(folded.follow("find_order", ".problems a").texts(".node")) == 5


def test_a_long_result_is_folded_and_whole(visit):
    tool = visit("/runs").follow("second").follow("find_order", ".node")
    assert len(tool.text(".fold summary")) < 800
    assert tool.text(".fold > div") == "x" * 5000 + "the end"


def test_scores_and_limits_are_in_place(visit):
    assert "helpful 0.2 on a scale of 0 to 1 gave up too soon" in visit("/runs").follow("patient").text("#selection")
    assert "=1, 1 used (stop)" in visit("/runs").follow("looping").text(".is-selected")


def test_what_is_unknown_is_not_shown_as_0(visit):
    runs = visit("/runs")
    costs = dict(zip(names(runs), zip(runs.column("Tokens"), runs.column("Cost"), strict=True), strict=True))
    assert (costs["patient"], costs["looping"]) == (("unknown", "unmetered"), ("1,100", "unpriced"))
    assert visit("/").tile("Spend").endswith("+")
    assert "OTEL_AGENT_CAPTURE=all" in runs.follow("patient").follow("gpt-4o", ".node").text(".hint")


def test_the_axis_is_the_period_and_every_time_is_in_utc(visit, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "Pacific/Kiritimati")
        time.tzset()
        page = visit("/?since=7d")
    time.tzset()
    days = [datetime.now(UTC) - timedelta(days=ago) for ago in range(8)]
    assert page.texts(".chart .x")[:8] == [f"{day:%b} {day.day}" for day in days]
    latest = page.html.select_one("time")
    assert latest.text.endswith(f"{datetime.fromisoformat(latest['datetime']).astimezone(UTC):%H:%M:%S}")
    first_bar = page.follow("1 run in all", ".chart a").query
    assert first_bar == {"since": f"{days[6]:%Y-%m-%d}T00:00", "until": f"{days[5]:%Y-%m-%d}T00:00"}


@pytest.mark.parametrize(("since", "step"), [("1h", "minute"), ("24h", "hour"), ("5d", "day")])
def test_each_step_gives_the_same_totals(visit, since, step):
    page = visit(f"/?since={since}")
    assert (page.text(".count"), page.tile("Runs"), page.tile("Spend")) == (f"by {step}", "5", "$0.0512+")


def test_a_weeks_bar_starts_on_monday(visit):
    runs = visit("/?since=200d&team=acme").follow("in all", ".chart a")
    assert (datetime.fromisoformat(runs.query["since"]).weekday(), names(runs)) == (0, ["second", "ticket"])


def test_search_takes_text_or_any_id(visit):
    found = visit("/").submit(q="GAVE soon")
    assert (names(found), found.texts("mark")) == (["patient"], ["gave", "soon"])
    tool = found.follow("patient").follow("find_order", ".node")
    ids = tool.figures("#selection .fields")
    assert visit(f"/search?q={ids['id']}").text("#selection h2") == "find_order"
    assert visit(f"/search?q={ids['trace id'][:12]}").text("h1") == "patient"
    assert visit("/search?q=u-1").text("h1") == "recovered"


def test_prompt_versions_stand_side_by_side(visit):
    page = visit("/runs/compare?by=label:prompt")
    rows = page.texts("tbody tr")
    assert "mean helpful 0.9 1 score 0.2 -0.7 1 score \N{EN DASH}" in rows
    assert page.texts("td.sentence")[1] == "too few runs to tell"
    assert names(page.follow("50.0%", "td a")) == ["ticket"]
    assert "mean helpful 0.9 +0.7 1 score 0.2 1 score" in page.follow("Use as the baseline").text()


@pytest.mark.parametrize("path", PAGES)
def test_stored_text_stays_text_and_nothing_is_inline_or_remote(visit, path):
    page = visit(path)
    assert page.html.select("img[src=x], [style], style, [onerror], script:not([src]), [src^=http], [href^=http]") == []
    assert page.response.headers["Content-Security-Policy"].startswith("default-src 'none'; style-src 'self'; script")


def test_odd_text_survives_links_and_forms(visit):
    session = visit("/sessions").submit(team=ODD).follow(ODD, "a.subject")
    assert session.text("h1") == session.text(".from-user .prose") == ODD
    run = session.follow(ODD, "a.summary")
    assert f"{ODD}\\u202e" in run.text("#selection")
    assert run.html.select("img[src=x]") == []
    assert names(run.follow(ODD, ".facts a[href*=label]")) == [ODD]


@pytest.mark.parametrize(
    ("address", "status", "said"),
    [
        ("/runs?since=soon", 400, "'soon' is no time"),
        ("/?since=9999-12-31", 400, "not between the years"),
        ("/?since=1h&until=2h", 400, "must start before it ends"),
        ("/runs/live?until=never", 200, "0 running"),
        ("/runs?page=0", 400, "page='0' is not valid"),
        ("/runs?page=99", 200, "No runs"),
        ("/sessions?sort=size", 400, "sort='size' is not valid"),
        ("/runs?status=fine", 400, "not valid status='fine' is not valid"),
        ("/cost?by=day", 400, "by='day' is not valid"),
        ("/runs/compare?by=colour", 400, "'colour' is not valid"),
        ("/runs?team=%00%ff", 200, "No runs match"),
        ("/runs/0123456789", 404, "there is no run"),
        ("/session?id=<b>no</b>", 404, "there is no session '<b>no</b>'"),
        ("/nowhere", 404, "there is no page"),
    ],
)
def test_a_bad_address_says_what_is_wrong(visit, address, status, said):
    assert said in visit(address, status).text()


@pytest.mark.parametrize("host", ["other.test", "127.0.0.1.other.test", "localhost.other.test:8501"])
@pytest.mark.parametrize("path", ["/runs", "/static/dashboard.js"])
def test_it_answers_only_to_its_own_name(visit, host, path):
    assert visit(f"http://{host}{path}", 403).response.text == "Open the dashboard as 127.0.0.1 or localhost."
