"""Textual's pilot drives the monitor."""

import asyncio
import html
import re

from textual.widgets import DataTable

from agent_otel._cli.monitor import Monitor

from support.agents import SYNC, registered, start


def screen_of(app):
    text = re.sub("<[^>]*>", "", app.export_screenshot().partition("</defs>")[2])
    return html.unescape(text).replace("\xa0", " ")


def drive(location, steps):
    async def main():
        app = Monitor(location, 20)
        async with app.run_test(size=(150, 40)) as pilot:

            async def see(pattern):
                for _ in range(300):
                    if found := re.search(pattern, screen_of(app)):
                        return found
                    await pilot.pause(0.1)
                raise AssertionError(f"{pattern} is not in {screen_of(app)}")

            await steps(pilot.press, see)

    asyncio.run(main())


def test_it_shows_agents_sessions_and_turns_and_has_a_key_for_each_signal(programs, location):
    async def steps(press, see):
        first, other = (await see(r"(?s)[0-9a-f]{16} +(one|two) +running.*?[0-9a-f]{16} +(one|two) +running")).groups()
        await press("p")
        await see(rf"{first} +paused")
        await press("r")
        await see("resume was taken")
        await press("space", "down", "space", "c")
        await see("connect was taken; .*connect was taken")
        await press("d", *"turn [b]x[/b]", "enter")
        await see("direct was taken")
        assert process.stdout.readline() == f"{other} turn [b]x[/b]\n"
        assert process.stdout.readline().startswith(f"{first} {other} (")
        await press("k", "n", "enter", "up", "k", "y", "enter")
        await see(rf"{first} +cancelled")
        await see(rf"(?s)^(?!.*[0-9a-f]{{16}} +{first}).*{other} +running")
        await press("p")  # which must not fall on the agent that is left
        await see("No agent is chosen")
        await press("down", "r")
        await see("resume was taken")
        await see(rf"(?s)│ {other} +running.*│ {first} +cancelled")
        await press("tab", "down")
        await see(f"Turns of {first}")
        await press("up")
        await see(r"turn \[b\]x\[/b\]")

    with start(programs, SYNC, location) as process:
        registered(programs, location)
        drive(location, steps)


def test_it_waits_for_a_store_and_creates_none(programs, tmp_path):
    async def steps(press, see):
        await see("there is no store")
        await press("p")
        await see("No agent is chosen")
        await press("c")
        assert not (tmp_path / "store").exists()
        programs.run(
            "import agent_otel as ao\nwith ao.session('[red]s\\x1b'), ao.tool('t'): pass", OTEL_AGENT_STORE="store"
        )
        await see(r"\[red\]s\\x1b +ok")

    drive(str(tmp_path / "store"), steps)


def test_a_row_that_is_drawn_the_moment_it_is_added_shows_its_whole_figures(programs, tmp_path, monkeypatch):
    add_row, drawn = DataTable.add_row, []

    def add_and_draw(table, *cells, **options):
        add_row(table, *cells, **options)
        drawn.append(screen_of(table.app))

    async def steps(press, see):
        await see("Turns of 会話")
        whole = r"会話の一 +ok +[\d-]{10} [\d:]{8} +0 +0 +0 +1,000,000 +\$2\.50"
        assert re.search(whole, drawn[0]), drawn[0]
        await see(whole)

    source = "import agent_otel as ao\nwith ao.session('会話の一'), ao.model('gpt-4o') as it: it.usage(input=10**6)"
    programs.run(source, OTEL_AGENT_STORE="store")
    monkeypatch.setattr(DataTable, "add_row", add_and_draw)
    drive(str(tmp_path / "store"), steps)
