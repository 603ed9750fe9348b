"""The scrape endpoint. Of several workers, the one that holds the port answers for all."""

import contextlib
import socket
import threading
import time
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any
from wsgiref.simple_server import WSGIServer

from opentelemetry.sdk.metrics.export import MetricReader, MetricsData
from prometheus_client import REGISTRY, Metric, start_http_server
from prometheus_client.registry import Collector

from agent_otel._compat.measurements import after_each_measurement
from agent_otel._export.prometheus.families import families_of, keep_exemplars
from agent_otel._export.prometheus.merging import Families
from agent_otel._export.prometheus.pacing import Pacer
from agent_otel._export.prometheus.rendering import render
from agent_otel._runtime import activity, forks, log
from agent_otel._runtime.threads import halt_if_inherited, is_patched, quietly, start_thread

if TYPE_CHECKING:
    from agent_otel._export.prometheus.workers import Workers

_LAST_SCRAPE_SECONDS = 0.1  # for one that has been accepted to begin
_PUBLISH_SECONDS = 1
_SLOWEST_SCRAPER_SECONDS = 5


class PrometheusReader(MetricReader):
    """Serves `prometheus_client`'s default registry, as the official reader does, so the application's metrics stay."""

    def __init__(
        self, host: str, port: int, service: str, scrub: Callable[[MetricsData], MetricsData], is_served: bool
    ) -> None:
        """`is_served` is whether the official reader has already opened the port in this process."""
        super().__init__()
        self._address = (host, port)
        self._scrub = scrub
        self._is_served = is_served
        self._server: WSGIServer | None = None
        self._workers: Workers | None = None
        self._stopped = False
        self._notices_measurements = False
        try:
            from agent_otel._export.prometheus import workers

            self._workers = workers.Workers(f"{host} {port} {service}")
        except (ImportError, OSError) as error:
            self._sharing_problem = f"; workers cannot share it: {error}"
        else:
            self._sharing_problem = ""
        self._collector = _Collector(self)
        self._reset_after_fork()

    def _reset_after_fork(self) -> None:
        self._families: Families = {}
        self._lock = threading.Lock()
        self._stop = threading.Event()

    def start(self) -> None:
        """Once the reader has its provider."""
        self._notices_measurements = after_each_measurement(self, activity.note)
        REGISTRY.register(self._collector)
        self._serve(is_first_try=True)
        start_thread("prometheus", self._keep_publishing)
        forks.in_child_while_alive(self._start_in_child)

    def _start_in_child(self) -> None:
        if self._server is not None:
            self._server.socket.close()  # the parent's; left open, it would hold the port after the parent's death
        self._server = None
        self._reset_after_fork()
        if self._workers is not None and not self._stopped:
            with self._folder_errors():
                self._workers.join()
            start_thread("prometheus", self._keep_publishing)

    def families(self) -> Families:
        with self._lock:
            with quietly():  # a scrape is no sign that the worker is at work
                self.collect()
            if self._workers is not None:
                with self._folder_errors():
                    # Before it is served: a counter must not fall if this process is killed next.
                    if not self._workers.is_alone():
                        self._workers.publish(self._families)
                        return self._workers.total()
            return self._families

    def _keep_publishing(self) -> None:
        pacer = Pacer()
        while not self._stop.wait(_PUBLISH_SECONDS):
            halt_if_inherited()
            self._serve(is_first_try=False)
            if self._notices_measurements:
                pacer.tick(self._publish)
            else:
                self._publish()

    def _publish(self) -> None:
        with self._lock, self._folder_errors():
            if self._workers is not None and not self._workers.is_alone():
                self.collect()
                self._workers.publish(self._families)

    def _serve(self, *, is_first_try: bool) -> None:
        if self._server is not None or self._is_served or self._stopped:
            return
        host, port = self._address
        try:
            self._server, _ = start_http_server(port, host)
        except OSError as error:
            with self._folder_errors():
                if is_first_try and (self._workers is None or self._workers.is_alone()):
                    log.warn(f"cannot serve Prometheus on {host}:{port} yet: {error.strerror}{self._sharing_problem}")
        else:
            _outlast_patching(self._server)

    @contextlib.contextmanager
    def _folder_errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            log.once.warn("workers", f"a scrape may miss other workers, as their shared folder failed: {error}")

    def _receive_metrics(self, metrics_data: MetricsData, timeout_millis: float = 10_000, **kwargs: object) -> None:
        families = families_of(self._scrub(metrics_data))
        keep_exemplars(self._families, families)
        self._families = families

    def force_flush(self, timeout_millis: float = 10_000) -> bool:
        self._publish()
        return True

    def shutdown(self, timeout_millis: float = 30_000, **kwargs: object) -> None:
        self._stopped = True
        self._stop.set()
        self._publish()
        if self._server is not None:  # first, or a last scrape would find no metrics, and counters would seem to fall
            self._server.shutdown()
            self._server.server_close()
            time.sleep(_LAST_SCRAPE_SECONDS)
        REGISTRY.unregister(self._collector)
        if self._workers is not None:
            self._workers.leave()


def _outlast_patching(server: Any) -> None:
    """If gevent patches later, a request's thread is a greenlet, which the server's blocking loop never lets finish."""
    was_patched = is_patched()
    in_own_thread = server.process_request

    def process_request(request: socket.socket, address: object) -> None:
        if is_patched() == was_patched:
            in_own_thread(request, address)
        else:
            request.settimeout(_SLOWEST_SCRAPER_SECONDS)
            server.process_request_thread(request, address)

    server.process_request = process_request


class _Collector(Collector):
    """Gives the reader's families to `prometheus_client` at each scrape."""

    def __init__(self, reader: PrometheusReader) -> None:
        self._reader = reader

    def describe(self) -> list[Metric]:
        return []  # or registering would collect

    def collect(self) -> Iterator[Metric]:
        return render(self._reader.families())
