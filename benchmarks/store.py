"""How fast the store writes, and how fast it answers: `python benchmarks/store.py [--keep FILE]`."""

import argparse
import functools
import itertools
import json
import os
import platform
import random
import sqlite3
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import agent_otel as ao
from agent_otel._config import settings
from agent_otel._delivery.outbox import Outbox
from agent_otel._distro.observers import ObserverBuilder
from agent_otel._model.events import AgentEvent, Boundary, Decision, EventContext, Feedback, Score
from agent_otel._model.messages import PlainMessage, PlainTranscript
from agent_otel._model.operation import Details, Kind, Operation, Run, Service
from agent_otel._model.session import Session, SessionContext, Turn
from agent_otel._model.usage import Usage
from agent_otel._store.browsing import choices
from agent_otel._store.timeline import timeline
from agent_otel.store import TelemetryStore, open_store

DAYS = 30
TEAMS = ("support", "search", "billing", "growth", "platform")
PROJECTS = ("web", "mobile", "batch")
AGENTS = ("triage", "researcher", "writer", "planner", "reviewer", "coder", "analyst", "concierge")
TOOLS = [f"{verb}_{noun}" for verb in ("find", "update", "list", "check") for noun in ("order", "user", "page", "file")]
# Two have a higher price for long prompts, one a price that depends on the hour, and one no price.
MODELS = {"gpt-4o-mini": 8, "gpt-4o": 3, "claude-sonnet-4-5": 4, "gemini-2.5-pro": 2, "deepseek-chat": 2, "house": 1}
ERRORS = (
    ("TimeoutError", "no answer after {} ms"),
    ("KeyError", "order {} does not exist"),
    ("RateLimitError", "request req_{:08x}a1 was over the limit"),
)
USERS = 5000
RELEASES = ("1.4.0", "1.5.0", "1.6.0")
# Words by Zipf's law: `w0` is in nearly every message, and `w19999` in a few.
WORDS = [f"w{rank}" for rank in range(20_000)]
WORD_WEIGHTS = list(itertools.accumulate(1 / (rank + 1) for rank in range(len(WORDS))))
FLUSH_EVERY = 20_000  # operations; the queue drops the oldest rather than make its caller wait
FLUSH_SECONDS = 120


class Stopwatch:
    """Sums the wall time, and this process's CPU time, of its `with` blocks."""

    wall = cpu = 0.0

    def __enter__(self) -> None:
        self.wall, self.cpu = self.wall - time.perf_counter(), self.cpu - time.process_time()

    def __exit__(self, *_exception: object) -> None:
        self.wall, self.cpu = self.wall + time.perf_counter(), self.cpu + time.process_time()

    def rate(self, count: int) -> str:
        return f"{count:,} operations, {count / self.wall:,.0f} a second ({count / self.cpu:,.0f} a second of CPU)"


class History:
    """A conversation so far, as JSON, which is how most libraries write it on each call's span."""

    def __init__(self, messages: list[str]) -> None:
        self._messages = messages
        self._count = len(messages)
        self.size = sum(map(len, messages))

    def read(self) -> PlainTranscript:
        messages = json.loads(f"[{','.join(self._messages[: self._count])}]")
        return PlainTranscript(messages[:-1], messages[-1:])


class Traffic:
    """Makes sessions up, on a clock of its own, and plays them to the store's observer as the pipeline would."""

    def __init__(self, path: Path | str, *, with_messages: bool) -> None:
        self._with_messages = with_messages
        self._history: list[str] = []
        self._release = RELEASES[0]
        chosen = settings.load({"store": path})
        self.outbox = Outbox(FLUSH_SECONDS)
        (self._observer,) = ObserverBuilder(chosen, exports=False, on_problem=sys.exit).observers(
            self.outbox, exports_logs=False
        )
        self._random = random.Random(0)
        self._models = [model for model, weight in MODELS.items() for _ in range(weight)]
        self._script: list[Callable[[], None]] = []
        self.operations = self._now_ns = 0

    def play(self) -> None:
        for call in self._script:
            call()
        self._script.clear()
        if not self.outbox.flush(time.monotonic() + FLUSH_SECONDS):
            sys.exit("rows were lost")

    def session(self, start_ns: int, release: str) -> None:
        pick, self._now_ns, self._release = self._random.choice, start_ns, release
        self._history = []
        self._say("system", 120)
        labels = {"plan": pick(("free", "free", "pro")), "region": pick(("eu", "us", "asia"))}
        session = Session(self._id(), pick(TEAMS), pick(PROJECTS), pick(("fast", "thorough")), labels=labels)
        session = session._replace(user=f"user-{self._random.randrange(USERS)}")
        scope, block_id, agent = SessionContext(session), self._id(), pick(AGENTS)
        self._note(Boundary("session", block_id, scope, start_ns), scope)
        for _ in range(pick((1, 2, 3, 4))):
            turn, turn_ns = Turn(self._id(), f"Where is order {self._random.randrange(10**6)}?"), self._now_ns
            inner = SessionContext(session, turn)
            self._note(Boundary("turn", turn.id, inner, turn_ns), inner)
            self._say("user", 15)
            root = self._agent(agent, inner, None)
            if self._random.random() < 0.2:
                self._note(Score("helpful", self._random.random(), (0, 1)), inner, root)
            if self._random.random() < 0.02:
                self._note(Feedback("stars", "user", pick((1, 3, 5)), (1, 5), "the refund never came"), inner, root)
            self._note(Boundary("turn", turn.id, inner, turn_ns, "ok"), inner)
        self._note(Boundary("session", block_id, scope, start_ns, "ok"), scope)

    def _agent(self, name: str, scope: SessionContext, caller: Operation | None) -> Operation:
        chance, pick = self._random.random, self._random.choice
        agent, model = self._start("agent", name, scope, caller), pick(self._models)
        for _ in range(pick((1, 2, 3, 4, 5))):
            call = self._start("model", model, scope, agent)
            prompt = int(self._random.lognormvariate(8, 1.5))
            call.usage = Usage(prompt, pick(range(50, 900)), pick((0, prompt // 2)), 0, pick((0, 0, 40)))
            self._say("assistant", 30)
            if self._with_messages:
                call.details = Details(transcript=History(self._history))
            self._say("tool", 30)
            self._end(call, 900, fails=chance() < 0.01)
            if chance() < 0.15:
                self._note(Decision("what next", pick(TOOLS), ["answer"], "it needs data"), scope, agent)
            tool = self._start("tool", pick(TOOLS), scope, agent)
            tool.details = Details({"query": f"order {self._random.randrange(10**6)}", "limit": 10})
            self._end(tool, 120, fails=chance() < 0.04)
        if caller is None and chance() < 0.15:
            self._agent(pick(AGENTS), scope, agent)
        self._end(agent, 5, fails=chance() < 0.02)
        return agent

    def _say(self, role: str, words: int) -> None:
        if self._with_messages:
            text = " ".join(self._random.choices(WORDS, cum_weights=WORD_WEIGHTS, k=words))
            message: PlainMessage = {"role": role, "parts": [{"type": "text", "content": text}]}
            self._history.append(json.dumps(message))

    def _start(self, kind: Kind, name: str, scope: SessionContext, parent: Operation | None) -> Operation:
        own_id = self._random.getrandbits(64)
        trace_id, run = (parent.trace_id, parent.run) if parent else (self._random.getrandbits(128), Run(own_id, 0))
        operation = Operation(kind, name, trace_id, own_id, own_id, run, self._now_ns, session_context=scope)
        operation.parent_id, operation.caller = (parent.id, parent.agent) if parent else (None, None)
        operation.agent, operation.session_id = name if kind == "agent" else operation.caller, scope.session.id
        operation.service = Service("api", self._release)
        if parent and (kind == "agent" or parent.service.name == "worker"):
            operation.service = Service("worker", self._release)
        self._script.append(functools.partial(self._observer.started, operation))
        self._now_ns += 50_000
        return operation

    def _end(self, operation: Operation, typical_ms: int, *, fails: bool) -> None:
        self._now_ns += int(typical_ms * 1e6 * self._random.lognormvariate(0, 0.8))
        self._script.append(functools.partial(self._ended, operation, self._now_ns, fails))
        self.operations += 1
        if fails:
            operation.error_type, message = self._random.choice(ERRORS)
            operation.error_message = message.format(self._random.randrange(10**6))

    def _ended(self, operation: Operation, end_ns: int, fails: bool) -> None:
        operation.end_ns, operation.status = end_ns, "error" if fails else "ok"
        if operation.usage:
            operation.cost = 0.001  # for the team's spend; a query prices the call by itself
            self._observer.usage_known(operation)
            self._observer.cost_known(operation)
        self._observer.ended(operation)

    def _note(self, fact: AgentEvent, scope: SessionContext, within: Operation | None = None) -> None:
        trace_id, span_id = (within.trace_id, within.span_id) if within else (0, 0)
        occasion = EventContext(within, scope, None, None, trace_id, span_id, False, self._now_ns)
        self._script.append(functools.partial(self._observer.event_occurred, fact, occasion))

    def _id(self) -> str:
        return f"{self._random.getrandbits(64):016x}"


def fill(path: Path | str, count: int, *, with_messages: bool) -> str:
    """Through the observer, the queue and the writer. Making the operations up is not timed."""
    traffic, watch, span_ns = Traffic(path, with_messages=with_messages), Stopwatch(), DAYS * 86_400 * 10**9
    first_ns = time.time_ns() - span_ns - 300 * 10**9
    step = FLUSH_EVERY // 4 if with_messages else FLUSH_EVERY
    for target in (*range(step, count, step), count):
        while (done := traffic.operations) < target:
            traffic.session(first_ns + span_ns * done // count, RELEASES[done * len(RELEASES) // count])
        with watch:
            traffic.play()
    traffic.outbox.close()
    return watch.rate(traffic.operations)


def run_application(path: Path, count: int) -> str:
    """Decorators, SDK spans, the pipeline and the store, in an application that does nothing else."""
    telemetry = ao.configure(store=path)

    @ao.tool
    def find_order(query: str) -> None: ...

    runs, watch = max(count // 7, 1), Stopwatch()
    with watch:
        for number in range(1, runs + 1):
            with ao.session(f"s{number // 3}", team="support"), ao.turn("Where is it?"), ao.agent("triage"):
                for _ in range(3):
                    with ao.model("gpt-4o-mini") as call:
                        call.usage(input=1000, output=200)
                    find_order(f"order {number}")
            if (number % (FLUSH_EVERY // 7) == 0 or number == runs) and not telemetry.flush(FLUSH_SECONDS):
                sys.exit("rows were lost")
    telemetry.shutdown()
    return watch.rate(runs * 7)


def milliseconds(query: Callable[[], object]) -> float:
    """The median wall time of three runs."""
    watches = [Stopwatch() for _ in range(3)]
    for watch in watches:
        with watch:
            query()
    return sorted(watch.wall for watch in watches)[1] * 1000


def queries_with_filters(store: TelemetryStore) -> dict[str, Callable[..., object]]:
    queries: dict[str, Callable[..., object]] = {
        name: getattr(store, name)
        for name in ("events", "get_tool_stats", "aggregate_stats", "find_slow_ops", "find_errors")
    }
    for sort in ("time", "cost", "duration", "score"):
        queries[f"list_runs({sort})"] = functools.partial(store.list_runs, sort=sort)
        queries[f"list_sessions({sort})"] = functools.partial(store.list_sessions, sort=sort)
    for by in ("model", "agent", "day", "session", "user", "label:plan"):
        queries[f"get_cost_summary({by})"] = functools.partial(store.get_cost_summary, by)
    for by in ("release", "label:plan", "model"):
        queries[f"compare({by})"] = functools.partial(store.compare, by)
    for text in ("w0", "w300 w301", "w19999", '"w0 w1"', "w12*", "nowhere"):
        queries[f"search({text})"] = functools.partial(store.search, text)
    queries["timeline(hour)"] = functools.partial(timeline, store, "hour")
    return dict(sorted(queries.items()))


def report_queries(store: TelemetryStore, only: str) -> None:
    run, error = store.list_runs(limit=1)[0], store.find_errors(limit=1)[0]
    filters = {
        "team": "billing",
        "label": "plan=pro",
        "agent": "coder",
        "since": "7d",
        "model": "gpt-4o",
        "profile": "fast",
        "type": "llm_call",
        "status": "error",
        "session": run.session_id,
        "trace_id": run.trace_id,
        "user": run.user,
        "service": "worker",
        "release": RELEASES[1],
        "tool": TOOLS[0],
        "error": error.message,
        "has_errors": True,
    }
    cases: dict[str, dict[str, Any]] = {name: {name: value} for name, value in filters.items()}
    cases |= {
        "29d+team": {"since": "29d", "team": "billing"},
        "running": {"status": "running"},
        "no match": {"team": "nobody"},
    }
    print(f"\n{'Milliseconds':30} No filter   The slowest of {len(cases)} filters")
    for name, query in queries_with_filters(store).items():
        if only in name:
            times = {case: milliseconds(functools.partial(query, **given)) for case, given in cases.items()}
            slowest = (f"{times[case]:.0f} {case}" for case in sorted(times, key=times.__getitem__, reverse=True)[:3])
            print(f"{name:30} {milliseconds(query):9.0f}   {', '.join(slowest)}", flush=True)
    unfiltered: dict[str, Callable[[], object]] = {
        "get_run": lambda: store.get_run(run.trace_id),
        "get_session_detail": lambda: store.get_session_detail(run.session_id[:10]),
        "search(id)": lambda: store.search(error.last_event_id),
        "choices": lambda: choices(store),
        "explain(event)": lambda: store.explain(error.last_event_id[:12]),
        "explain(trace)": lambda: store.explain(run.trace_id),
        "fork_session": lambda: store.fork_session(run.session_id),
        "rewind_session": lambda: store.rewind_session(run.session_id, "now"),
    }
    for name, query in unfiltered.items():
        if only in name:
            print(f"{name:30} {milliseconds(query):9.0f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--operations", type=int, default=1_000_000)
    parser.add_argument("--keep", help="leave the filled store in this new file, or empty PostgreSQL database")
    parser.add_argument("--reuse", help="only time the queries, on a store that was kept")
    parser.add_argument("--only", default="", help="only the queries whose names have this")
    arguments = parser.parse_args()
    if arguments.keep and os.path.exists(arguments.keep):
        parser.error(f"{arguments.keep} exists already")
    print(f"Python {platform.python_version()}, SQLite {sqlite3.sqlite_version}, {os.cpu_count()} CPUs")
    with tempfile.TemporaryDirectory() as folder:
        location = arguments.reuse or arguments.keep or os.path.join(folder, "store.db")
        if not arguments.reuse:
            print("Store:", fill(Path(folder, "plain.db"), arguments.operations, with_messages=False), flush=True)
            print("Application:", run_application(Path(folder, "app.db"), arguments.operations // 20), flush=True)
            print("Store, with messages:", fill(location, arguments.operations, with_messages=True))
            for path in filter(os.path.exists, (Path(folder, "plain.db"), location)):
                print(f"{os.path.basename(path)}: {os.path.getsize(path) / 1e6:,.0f} MB")
        with open_store(location) as store:
            report_queries(store, arguments.only)


if __name__ == "__main__":
    main()
