"""`agent-otel monitor`. Stored text is always wrapped in `Text`, or Textual would read markup in it."""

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
from agent_otel._control.agents import SignalType
from agent_otel._control.registry import OUTCOMES, registry_of
from agent_otel._model.values import as_text, cut, printable
from agent_otel._readers.formatting import clock, dollars
from agent_otel._readers.store_access import open_existing
from agent_otel.store import SessionRecord, StoreError, TelemetryStore, TurnRecord, open_store

_REFRESH_SECONDS = 1
_MIN_REFRESH_SECONDS = 0.2
_WAIT_SECONDS = 3
_STYLES = {"running": "green", "paused": "yellow", "stale": "red", "error": "red", "abandoned": "red"}
Rows = Mapping[str, Sequence[object]]


class _Table(DataTable[Text]):
    def __init__(self, id: str, columns: Sequence[str]) -> None:
        super().__init__(id=id, cursor_type="row")
        self.border_title, self._titles, self._shown = id.capitalize(), columns, dict[str, Sequence[object]]()
        self._widths = [len(title) for title in columns]

    def on_mount(self) -> None:
        self._fill({})

    def _fill(self, rows: Rows) -> None:
        """Textual's own measuring comes later, and a cell that is drawn before then stays clipped: $0.05 as $0.0."""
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
        return list(self._shown)[self.cursor_row] if self.show_cursor and self.cursor_row < len(self._shown) else None

    def show(self, rows: Rows) -> None:
        """The cursor stays on its row, wherever that has moved."""
        if list(rows.items()) == list(self._shown.items()):
            return
        chosen, left, top, self._shown = self.chosen, self.scroll_x, self.scroll_y, dict(rows)
        self._fill(rows)
        self.scroll_x, self.scroll_y = left, top
        if chosen is not None and chosen in rows:
            self.move_cursor(row=list(rows).index(chosen), scroll=False)
        elif chosen is not None and self.id == "agents":  # or the next key would signal some other agent
            self.show_cursor = False

    def on_key(self, event: events.Key) -> None:
        if event.key in ("up", "down") and not self.show_cursor:
            self.show_cursor = True
            event.stop()


class _Question(ModalScreen[str | None]):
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
        self._location, self._limit = location, limit
        self._agents = _Table("agents", ("", *AGENT_COLUMNS))
        self._sessions = _Table("sessions", ("id", "status", "started", "turns", "tools", "errors", "tokens", "cost"))
        self._turns = _Table("turns", ("turn", "started", "tools", "tokens", "cost", "input"))
        self._message, self._problem = Static(id="message"), Static(id="problem")
        self._marked: set[str] = set()
        self._open_session: str | None = None
        self._wake, self._stop = threading.Event(), threading.Event()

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
        with contextlib.suppress(RuntimeError), contextlib.ExitStack() as opened:  # the former once the app has quit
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
        agents = {it.id: ("*" * (it.id in self._marked), *agent_row(it)) for it in registry_of(store).agents()}
        sessions = {it.id: _session_row(it) for it in store.list_sessions(limit=self._limit)}
        session_id = self._open_session if self._open_session in sessions else None
        turns = store.get_session_detail(session_id).turns if session_id is not None else ()
        return agents, sessions, {it.id: _turn_row(it) for it in turns}, session_id

    def _show(self, agents: Rows, sessions: Rows, turns: Rows, session_id: str | None) -> None:
        self._marked &= agents.keys()
        self._problem.update("")
        self._turns.border_title = Text(f"Turns of {printable(session_id)}" if session_id else "Turns")
        for table, rows in ((self._agents, agents), (self._sessions, sessions), (self._turns, turns)):
            table.show(rows)

    def action_mark(self) -> None:
        self._marked ^= set(filter(None, [self._agents.chosen]))
        self._wake.set()

    def action_connect(self) -> None:
        marked, self._marked = sorted(self._marked), set()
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
                registry, deadline = registry_of(store), time.monotonic() + _WAIT_SECONDS
                sent = registry.send(agents, type, text)
                said = "; ".join(f"{it.agent_id}: {type} {OUTCOMES[registry.outcome(it, deadline)]}" for it in sent)
        except (StoreError, ValueError) as error:
            said = str(error)
        self._wake.set()
        with contextlib.suppress(RuntimeError):
            self.call_from_thread(self._say, said)

    def _say(self, text: str) -> None:
        self._message.update(Text(printable(text)))


def _cell(value: object) -> Text:
    text = cut(printable("" if value is None else str(value)), 80)
    return Text(text, _STYLES.get(text, ""))


def _spend(it: SessionRecord | TurnRecord) -> tuple[str, str]:
    return f"{it.input_tokens + it.output_tokens:,}", dollars(it.cost_usd, it.unpriced_requests)


def _session_row(it: SessionRecord) -> tuple[object, ...]:
    return cut(it.id, 40), it.status, clock(it.started_at), it.turn_count, it.tool_calls, it.errors, *_spend(it)


def _turn_row(it: TurnRecord) -> tuple[object, ...]:
    return it.index + 1, clock(it.started_at), it.tool_calls, *_spend(it), it.input and as_text(it.input)
