"""`agent-otel monitor`: a live view of agents and sessions in the terminal.

Stored text is always wrapped in `Text`, or Textual would read markup in it.
"""

import contextlib
import threading
import time
from collections.abc import Mapping, Sequence
from typing import ClassVar

from rich.text import Text
from textual import events, work
from textual.app import App, ComposeResult
from textual.binding import BindingType
from textual.screen import ModalScreen
from textual.widgets import DataTable, Footer, Input, Static

from agent_otel._cli.control import AGENT_COLUMNS, agent_row
from agent_otel._cli.output import cell_text
from agent_otel._control.agents import SignalType
from agent_otel._control.registry import OUTCOMES, registry_of
from agent_otel._model.values import as_text, cut, printable
from agent_otel._readers.formatting import clock, dollars, tokens
from agent_otel._readers.store_access import open_existing
from agent_otel.store import SessionRecord, StoreError, TelemetryStore, TurnRecord, open_store

_REFRESH_SECONDS = 1
_MIN_REFRESH_SECONDS = 0.2
_WAIT_SECONDS = 3
_STYLES = {"running": "green", "paused": "yellow", "stale": "red", "error": "red", "abandoned": "red"}
Rows = Mapping[str, Sequence[object]]


class _Table(DataTable[Text]):
    """A table that is redrawn from a mapping of rows, and keeps its cursor on the same record."""

    def __init__(self, id: str, columns: Sequence[str]) -> None:
        super().__init__(id=id, cursor_type="row")
        self.border_title = id.capitalize()
        self._titles = columns
        self._shown: Rows = {}
        self._widths = [len(title) for title in columns]

    def on_mount(self) -> None:
        self._fill({})

    def _fill(self, rows: Rows) -> None:
        """Draw the rows, at widths that we measure. Textual measures too late, and would clip $0.05 to $0.0."""
        texts = {key: [_cell(value) for value in row] for key, row in rows.items()}
        for row in texts.values():
            self._widths = [max(width, cell.cell_len) for width, cell in zip(self._widths, row, strict=True)]
        self.clear(columns=True)
        for title, width in zip(self._titles, self._widths, strict=True):
            self.add_column(title.upper(), width=width)
        for key, row in texts.items():
            self.add_row(*row, key=key)

    @property
    def chosen(self) -> str | None:
        """The key of the row under the cursor."""
        if not self.show_cursor or self.cursor_row >= len(self._shown):
            return None
        return list(self._shown)[self.cursor_row]

    def show(self, rows: Rows) -> None:
        """Replace the rows. The cursor stays on its row, wherever that has moved."""
        if list(rows.items()) == list(self._shown.items()):
            return
        chosen = self.chosen
        left = self.scroll_x
        top = self.scroll_y
        self._shown = dict(rows)
        self._fill(rows)
        self.scroll_x = left
        self.scroll_y = top
        if chosen is not None and chosen in rows:
            self.move_cursor(row=list(rows).index(chosen), scroll=False)
        elif chosen is not None and self.id == "agents":  # or the next key would signal some other agent
            self.show_cursor = False

    def on_key(self, event: events.Key) -> None:
        if event.key in ("up", "down") and not self.show_cursor:
            self.show_cursor = True
            event.stop()


class _Question(ModalScreen[str | None]):
    """A dialog that asks for one line of text. Escape answers None."""

    BINDINGS: ClassVar[list[BindingType]] = [("escape", "dismiss", "Cancel")]
    DEFAULT_CSS = "_Question { align: center middle } _Question Input { width: 80%; border: round $accent }"

    def __init__(self, question: str) -> None:
        super().__init__()
        self._question = question

    def compose(self) -> ComposeResult:
        field = Input()
        field.border_title = Text(self._question)
        yield field

    def on_input_submitted(self, message: Input.Submitted) -> None:
        self.dismiss(message.value)


class Monitor(App[None]):
    """The application: tables of agents, sessions and turns, which a thread keeps reading from the store."""

    ENABLE_COMMAND_PALETTE = False
    CSS = "DataTable { height: 1fr; border: round $secondary } DataTable:focus { border: round $accent }"
    BINDINGS: ClassVar[list[BindingType]] = [
        ("p", "signal('pause')", "Pause"),
        ("r", "signal('resume')", "Resume"),
        ("k", "signal('kill')", "Kill"),
        ("d", "signal('direct')", "Direct"),
        ("space", "mark", "Mark"),
        ("c", "connect", "Connect marked"),
        ("q", "quit", "Quit"),
    ]

    def __init__(self, location: str | None, limit: int) -> None:
        super().__init__()
        self._location = location
        self._limit = limit
        self._agents = _Table("agents", ("", *AGENT_COLUMNS))
        self._sessions = _Table("sessions", ("id", "status", "started", "turns", "tools", "errors", "tokens", "cost"))
        self._turns = _Table("turns", ("turn", "started", "tools", "tokens", "cost", "input"))
        self._message = Static(id="message")
        self._problem = Static(id="problem")
        self._marked: set[str] = set()
        self._open_session: str | None = None
        self._wake = threading.Event()
        self._stop = threading.Event()

    def compose(self) -> ComposeResult:
        yield from (self._agents, self._sessions, self._turns, self._problem, self._message, Footer())

    def on_mount(self) -> None:
        threading.Thread(target=self._keep_reading, daemon=True).start()

    def on_unmount(self) -> None:
        self._stop.set()

    def on_data_table_row_highlighted(self) -> None:
        if self._open_session != self._sessions.chosen:
            self._open_session = self._sessions.chosen
            self._wake.set()

    def _keep_reading(self) -> None:
        store = None
        # `call_from_thread` raises RuntimeError once the app has quit.
        with contextlib.suppress(RuntimeError), contextlib.ExitStack() as opened:
            while not self._stop.is_set():
                try:
                    if store is None:
                        store = opened.enter_context(open_store(self._location, read_only=True))
                        registry_of(store).on_events(self._wake.set, self._stop)
                    self.call_from_thread(self._show, *self._read(store))
                except (StoreError, ValueError) as error:
                    self.call_from_thread(self._problem.update, Text(printable(str(error)), "red"))
                self._stop.wait(_MIN_REFRESH_SECONDS)
                self._wake.wait(_REFRESH_SECONDS - _MIN_REFRESH_SECONDS)
                self._wake.clear()

    def _read(self, store: TelemetryStore) -> tuple[Rows, Rows, Rows, str | None]:
        """The rows of the three tables, and the id of the session whose turns those are."""
        agents = {}
        for agent in registry_of(store).agents():
            mark = ""
            if agent.id in self._marked:
                mark = "*"
            agents[agent.id] = (mark, *agent_row(agent))
        sessions = {session.id: _session_row(session) for session in store.list_sessions(limit=self._limit)}
        session_id = self._open_session
        if session_id is None or session_id not in sessions:
            return agents, sessions, {}, None
        turns = {turn.id: _turn_row(turn) for turn in store.get_session_detail(session_id).turns}
        return agents, sessions, turns, session_id

    def _show(self, agents: Rows, sessions: Rows, turns: Rows, session_id: str | None) -> None:
        self._marked &= agents.keys()
        self._problem.update("")
        title = "Turns"
        if session_id:
            title += f" of {printable(session_id)}"
        self._turns.border_title = Text(title)
        for table, rows in ((self._agents, agents), (self._sessions, sessions), (self._turns, turns)):
            table.show(rows)

    def action_mark(self) -> None:
        if agent := self._agents.chosen:
            self._marked ^= {agent}
        self._wake.set()

    def action_connect(self) -> None:
        marked = sorted(self._marked)
        self._marked = set()
        self._send(marked, "connect")

    def action_signal(self, type: SignalType) -> None:
        if (agent := self._agents.chosen) is None:
            self._say("No agent is chosen: use the arrows. Programs list theirs if they have OTEL_AGENT_CONTROL=true.")
        elif type == "direct":
            self.push_screen(_Question(f"Directive for {agent}"), lambda text: self._send_if(text, agent, type, text))
        elif type == "kill":
            question = _Question(f"Kill {agent}? Type y")
            self.push_screen(question, lambda text: self._send_if(text in ("y", "yes"), agent, type, None))
        else:
            self._send([agent], type)

    def _send_if(self, is_confirmed: object, agent: str, type: SignalType, text: str | None) -> None:
        if is_confirmed:
            self._send([agent], type, text)

    @work(thread=True)
    def _send(self, agents: list[str], type: SignalType, text: str | None = None) -> None:
        try:
            with open_existing(self._location) as store:
                registry = registry_of(store)
                deadline = time.monotonic() + _WAIT_SECONDS
                sent = registry.send(agents, type, text)
                said = "; ".join(
                    f"{signal.agent_id}: {type} {OUTCOMES[registry.outcome(signal, deadline)]}" for signal in sent
                )
        except (StoreError, ValueError) as error:
            said = str(error)
        self._wake.set()
        with contextlib.suppress(RuntimeError):
            self.call_from_thread(self._say, said)

    def _say(self, text: str) -> None:
        self._message.update(Text(printable(text)))


def _cell(value: object) -> Text:
    text = cut(printable(cell_text(value)), 80)
    return Text(text, _STYLES.get(text, ""))


def _spend(record: SessionRecord | TurnRecord) -> tuple[str, str]:
    return tokens(record), dollars(record)


def _session_row(session: SessionRecord) -> tuple[object, ...]:
    return (
        cut(session.id, 40),
        session.status,
        clock(session.started_at),
        session.turn_count,
        session.tool_calls,
        session.errors,
        *_spend(session),
    )


def _turn_row(turn: TurnRecord) -> tuple[object, ...]:
    return turn.index + 1, clock(turn.started_at), turn.tool_calls, *_spend(turn), turn.input and as_text(turn.input)
