"""How soon each page's HTML arrives: `python benchmarks/dashboard.py FILE`, on a store that `store.py --keep` left."""

import argparse
import contextlib
import http.client
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import urlencode

from agent_otel.store import open_store


def addresses(location: str) -> dict[str, str]:
    """Each page, and the links that people follow from the others."""
    with open_store(location, read_only=True) as store:
        (error,) = store.find_errors(limit=1)
        run = store.get_run(error.last_trace_id or "").run
    plain = ["/", "/?since=1h", "/?since=7d", "/?since=30d&team=billing", "/?model=gpt-4o", "/?agent=coder"]
    for path in ("/runs", "/sessions"):
        plain += [path, *(f"{path}?sort={sort}" for sort in ("cost", "duration", "score"))]
        plain += [f"{path}?{query}" for query in ("status=error", "has_errors=true", "tool=find_order", "page=900")]
        plain += [f"{path}?model=gpt-4o&sort=cost", f"{path}?release=1.5.0&sort=score"]
    plain += [
        "/runs/live",
        "/tools",
        *(f"/runs/compare?by={key}" for key in ("release", "label:plan", "model", "user")),
    ]
    plain += [f"/cost?by={key}" for key in ("model", "agent", "user", "label:plan")]
    plain += [f"/search?q={text}" for text in ("w0", "w300+w301", "nowhere")]
    return {address: address for address in plain} | {
        "the runs of an error": f"/runs?{urlencode({'error': error.message, 'agent': error.agent})}",
        "the runs of a user": f"/runs?{urlencode({'user': run.user})}",
        "a run, at its failure": f"/runs/{run.trace_id}?has_errors=true",
        "a session": f"/session?id={run.session_id}",
        "a search for an id": f"/search?q={run.trace_id}",
    }


@contextlib.contextmanager
def dashboard(location: str) -> Iterator[int]:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    command = [str(Path(sys.executable).with_name("agent-otel")), "dashboard", "--store", location, "--port", str(port)]
    started = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.PIPE) as server:
        try:
            if server.stdout is None or not server.stdout.readline():
                sys.exit("the dashboard did not start")
            print(f"It listens after {time.perf_counter() - started:.1f} s")
            yield port
        finally:
            server.terminate()


def milliseconds(port: int, address: str) -> float:
    started = time.perf_counter()
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port)) as connection:
        connection.request("GET", address)
        response = connection.getresponse()
        response.read()
    if response.status >= 400:
        sys.exit(f"{address} gave {response.status}")
    return (time.perf_counter() - started) * 1000


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("store", help="a file or a PostgreSQL URL")
    parser.add_argument("--visits", type=int, default=3, help="after the first")
    arguments = parser.parse_args()
    pages = addresses(arguments.store)
    with dashboard(arguments.store) as port:
        print(f"{'Milliseconds':40} First visit   Median of later ones")
        for name, address in pages.items():
            first = milliseconds(port, address)
            later = sorted(milliseconds(port, address) for _ in range(arguments.visits))
            print(f"{name:40} {first:11.0f} {later[len(later) // 2]:22.0f}", flush=True)


if __name__ == "__main__":
    main()
