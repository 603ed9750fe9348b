"""What real traffic costs, beside the stock SDK and our peers. With no table named, it prints them all.

python benchmarks/real_spans.py [shapes] [steady] [lag] [idle] [memory] [--peers FOLDER] [--rounds N] [--scale X]
"""

import argparse
import json
import os
import socket
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import overhead
import workloads

MEMORY_LIMIT_BYTES = 8 * 2**20


class Entrant(NamedTuple):
    """One row of a table: an SDK of `subjects.py`, and how to run it."""

    subject: str
    variables: dict[str, str]
    python: str = sys.executable


def one_round(entrant: Entrant, url: str, workload: str, *arguments: object) -> dict[str, float]:
    overhead.Receiver.spans = 0
    with tempfile.TemporaryDirectory() as home:
        environment = {"PATH": os.environ["PATH"], "HOME": home, "TMPDIR": home, **overhead.COMMON, **entrant.variables}
        command = [entrant.python, workloads.__file__, entrant.subject, url, workload, json.dumps(arguments)]
        result = subprocess.run(command, cwd=home, env=environment, capture_output=True, text=True)
    if result.returncode:
        sys.exit(f"{entrant.subject} failed:\n{result.stderr[-2000:]}")
    figures = json.loads(result.stdout.splitlines()[-1])
    return figures | {"lost": figures.get("made", 0) - overhead.Receiver.spans}


class Tables:
    """Each public method prints one table."""

    def __init__(self, peers: Path | None, rounds: int, scale: float) -> None:
        self._url = overhead.start_receiver()
        self._rounds = rounds
        self._scale = scale
        self._entrants = {"stock": Entrant("stock", {}), "ours": Entrant("ours", {})}
        for name in overhead.PEERS if peers else ():
            self._entrants[name] = Entrant(name, {}, overhead.peer_python(peers.resolve(), name))

    def shapes(self) -> None:
        runs = max(int(60 * self._scale), 1)
        self._compare("CPU for a span, µs", "shapes", {shape: (shape, runs) for shape in workloads.SHAPES})

    def steady(self) -> None:
        self._compare("CPU for a span, µs", "steady", {"50 KB, 200 a second": (5 * self._scale,)})

    def lag(self) -> None:
        contents = ("1 MB", "1 MB with a secret", "5 MB image")
        self._compare("Event-loop lag at p99, ms", "lag", {content: (content, 3 * self._scale) for content in contents})

    def idle(self) -> None:
        with socket.create_server(("127.0.0.1", 0)) as free:
            port = free.getsockname()[1]
        variables = {
            "OTEL_METRICS_EXPORTER": "prometheus",
            "OTEL_EXPORTER_PROMETHEUS_HOST": "127.0.0.1",
            "OTEL_EXPORTER_PROMETHEUS_PORT": str(port),
        }
        agents = max(int(50 * self._scale), 1)
        figures = one_round(Entrant("ours", variables), self._url, "idle", agents, 60 * self._scale)
        print(f"An idle Prometheus worker: {figures['figure']:.2f}% of a core\n")

    def memory(self) -> None:
        limit = max(int(MEMORY_LIMIT_BYTES * self._scale), 2**18)
        common = {"OTEL_METRICS_EXPORTER": "none", "OTEL_AGENT_SHUTDOWN_TIMEOUT": "0.01"}
        held = common | {"OTEL_AGENT_HOLD_MAX_BYTES": str(limit), **overhead.OURS["ours at 1%"]}
        held["OTEL_TRACES_SAMPLER_ARG"] = "0.000001"
        queued = common | {"OTEL_AGENT_QUEUE_MAX_BYTES": str(limit)}
        print(f"{'Real bytes / the limit':26}{'held':>8}{'queued':>8}")
        with socket.socket() as refusing:  # bound but not listening, like a receiver that is down
            refusing.bind(("127.0.0.1", 0))
            url = f"http://127.0.0.1:{refusing.getsockname()[1]}"
            for fill in workloads.FILLS:
                results = [one_round(Entrant("ours", it), url, "memory", fill, limit) for it in (held, queued)]
                print(f"{fill:26}" + "".join(f"{result['figure']:8.2f}" for result in results))
        print()

    def _compare(self, title: str, workload: str, cases: dict[str, tuple]) -> None:
        """Rounds are interleaved, and ratios taken round by round, since a shared machine's speed drifts."""
        print(f"{title:34}{'':>9}{'/ stock':>9}{'lost':>6}")
        for case, arguments in cases.items():
            rounds = [
                {name: one_round(entrant, self._url, workload, *arguments) for name, entrant in self._entrants.items()}
                for _ in range(self._rounds)
            ]
            for name in self._entrants:
                figure = statistics.median(results[name]["figure"] for results in rounds)
                ratio = statistics.median(results[name]["figure"] / results["stock"]["figure"] for results in rounds)
                lost = max(results[name]["lost"] for results in rounds)
                print(f"{case:22}{name:12}{figure:9.1f}{ratio:9.2f}{lost:6}")
        print()


if __name__ == "__main__":
    names = [name for name in vars(Tables) if not name.startswith("_")]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help=", ".join(names))
    parser.add_argument("--peers", type=Path, help="also measure the peers, in environments that are made here")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--scale", type=float, default=1, help="multiplies the length of each round")
    options = parser.parse_args()
    if unknown := set(options.tables) - set(names):
        parser.error(f"no such table: {', '.join(sorted(unknown))}")
    tables = Tables(options.peers, options.rounds, options.scale)
    for name in options.tables or names:
        getattr(tables, name)()
