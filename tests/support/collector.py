"""A real Collector with one of our configs, and Prometheus 3 and Jaeger behind it, from `.ci/build-servers`."""

import contextlib
import json
import re

import yaml

from support.grafana import HOME
from support.processes import free_port, is_listening, own_variables, require, running, wait_for
from support.prometheus import Prometheus, Scrape, get

CONFIGS = {path.stem: path.read_text() for path in sorted((HOME / "collector").glob("*.yaml"))}
PORTS = {"grpc": 4317, "http": 4318, "metrics": 8888, "health": 13133}


@contextlib.contextmanager
def serving(command, folder, is_ready, **variables):
    """Runs a server until it is ready. One that exits first fails the test with its log."""
    log = folder / "server.log"
    with (
        log.open("a") as output,
        running(command, cwd=folder, env=own_variables(folder, variables), stdout=output, stderr=output) as process,
    ):
        wait_for(lambda: process.poll() is not None or is_ready(), 60)
        assert process.poll() is None, log.read_text()
        yield process


class Collector:
    """A config, moved to free ports. Each backend is at `backend`, unless its own variable is given."""

    def __init__(self, config, folder, backend, **variables):
        self.program = require("otelcol-agent")
        self.folder = folder / "collector"
        self.folder.mkdir()
        self.ports = {name: free_port() for name in PORTS}
        for name, usual in PORTS.items():
            config = re.sub(rf"(?<=\}}:){usual}\b|(?<=port: ){usual}\b", str(self.ports[name]), config)
        (self.folder / "config.yaml").write_text(config)
        self.variables = dict.fromkeys(re.findall(r"env:(\w+_URL)", config), backend)
        self.variables |= {"QUEUE_DIRECTORY": self.folder / "queue", **variables}

    def running(self, *arguments):
        """Ends with SIGKILL. A second run finds the queue of the first."""
        command = [self.program, "--config=config.yaml", *arguments]
        return serving(command, self.folder, lambda: get(f"http://127.0.0.1:{self.ports['health']}"), **self.variables)

    def as_destination(self, protocol="http/protobuf"):
        """The variables that send an application's telemetry here."""
        port = self.ports[protocol.partition("/")[0]]
        return {"OTEL_EXPORTER_OTLP_ENDPOINT": f"http://127.0.0.1:{port}", "OTEL_EXPORTER_OTLP_PROTOCOL": protocol}

    def own_metrics(self):
        return Scrape(self.ports["metrics"])

    @property
    def log(self):
        return (self.folder / "server.log").read_text()


@contextlib.contextmanager
def prometheus_3(folder, port, collector):
    """With the stack's flags, config and rules, but a round every second."""
    program = require("prometheus3")
    folder = folder / "prometheus"
    folder.mkdir()
    config = (HOME / "prometheus" / "prometheus.yaml").read_text()
    config = config.replace("collector:8888", f"127.0.0.1:{collector.ports['metrics']}").replace("15s", "1s")
    (folder / "prometheus.yaml").write_text(config)
    (folder / "rules.yaml").symlink_to(HOME / "prometheus" / "rules.yaml")
    flags = yaml.safe_load((HOME / "compose.yaml").read_text())["services"]["prometheus"]["command"]
    flags = [flag.replace("=/etc/prometheus/", "=").replace("=/", "=") for flag in flags]
    server = Prometheus(port)
    with serving(
        [program, *flags, f"--web.listen-address=127.0.0.1:{port}"], folder, lambda: get(f"{server.url}/-/ready")
    ):
        yield server


class Jaeger:
    """A trace backend that we did not write, in Tempo's place."""

    def __init__(self):
        self.ports = {name: free_port() for name in ("otlp", "http", "grpc")}
        self.otlp_url = f"http://127.0.0.1:{self.ports['otlp']}"

    def running(self, folder):
        program = require("jaeger")
        folder = folder / "jaeger"
        folder.mkdir()
        at = {name: {"endpoint": f"127.0.0.1:{port}"} for name, port in self.ports.items()}
        config = {
            "receivers": {"otlp": {"protocols": {"http": at["otlp"]}}},
            "exporters": {"jaeger_storage_exporter": {"trace_storage": "memory"}},
            "extensions": {
                "jaeger_storage": {"backends": {"memory": {"memory": {"max_traces": 10_000}}}},
                "jaeger_query": {"storage": {"traces": "memory"}, "http": at["http"], "grpc": at["grpc"]},
            },
            "service": {
                "extensions": ["jaeger_storage", "jaeger_query"],
                "telemetry": {"metrics": {"level": "none"}},
                "pipelines": {"traces": {"receivers": ["otlp"], "exporters": ["jaeger_storage_exporter"]}},
            },
        }
        (folder / "config.yaml").write_text(json.dumps(config))
        return serving(
            [program, "--config=config.yaml"],
            folder,
            lambda: all(map(is_listening, self.ports.values())),
            OTEL_TRACES_SAMPLER="always_off",  # or it traces its own queries
        )

    def spans(self, trace_id):
        """The spans of a trace, each with its tags as a mapping. An unknown trace is an `OSError`."""
        (trace,) = json.loads(get(f"http://127.0.0.1:{self.ports['http']}/api/traces/{trace_id}"))["data"]
        return [span | {"tags": {tag["key"]: tag["value"] for tag in span["tags"]}} for span in trace["spans"]]
