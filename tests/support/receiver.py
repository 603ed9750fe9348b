"""An OTLP receiver for HTTP and gRPC that keeps what it is sent, and can misbehave."""

import gzip
import threading
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

from opentelemetry.proto.collector.logs.v1.logs_service_pb2 import ExportLogsServiceRequest
from opentelemetry.proto.collector.metrics.v1.metrics_service_pb2 import ExportMetricsServiceRequest
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest

MESSAGES = {
    "traces": ExportTraceServiceRequest,
    "metrics": ExportMetricsServiceRequest,
    "logs": ExportLogsServiceRequest,
}
GRPC_SERVICES = {
    "traces": "trace.v1.TraceService",
    "metrics": "metrics.v1.MetricsService",
    "logs": "logs.v1.LogsService",
}
GRPC_CODES = {
    400: "INVALID_ARGUMENT",
    401: "UNAUTHENTICATED",
    404: "UNIMPLEMENTED",
    429: "UNAVAILABLE",
    503: "UNAVAILABLE",
}
MAX_BYTES = 4 * 1024 * 1024


def plain(value):
    which = value.WhichOneof("value")
    if which == "array_value":
        return [plain(item) for item in value.array_value.values]
    if which == "kvlist_value":
        return as_dict(value.kvlist_value.values)
    return getattr(value, which) if which else None


def as_dict(attributes):
    return {pair.key: plain(pair.value) for pair in attributes}


class Receiver:
    """`answer(signal, message)` gives an HTTP status, a (status, headers, body), or None to stay silent.

    For gRPC the status may be a code's name, and the headers and body are an error's binary trailers and message.
    """

    def __init__(self, protocol="http/protobuf", port=0, socket_path=None):
        self.protocol = protocol
        self.socket_path = socket_path
        self.requests, self.attempts = [], []
        self.answer = lambda signal, message: 200
        self._closing = threading.Event()
        self.port = self._serve_grpc(port) if protocol == "grpc" else self._serve_http(port)
        self.url = f"http://127.0.0.1:{self.port}"
        self.variables = {"OTEL_EXPORTER_OTLP_ENDPOINT": self.url, "OTEL_EXPORTER_OTLP_PROTOCOL": protocol}

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self._closing.set()
        self._stop()

    def _take(self, signal, path, headers, body):
        request = SimpleNamespace(signal=signal, path=path, headers=headers, body=body)
        request.message = MESSAGES[signal].FromString(body)
        self.attempts.append(request)
        answer = 413 if len(body) > MAX_BYTES else self.answer(signal, request.message)
        if answer is None:
            self._closing.wait()
        answer = answer if isinstance(answer, tuple) else (answer or 503, {}, b"")
        if answer[0] == 200:
            self.requests.append(request)
        return answer

    def _serve_http(self, port):
        receiver = self

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                body = self.rfile.read(int(self.headers["Content-Length"]))
                body = gzip.decompress(body) if self.headers["Content-Encoding"] == "gzip" else body
                headers = {key.lower(): value for key, value in self.headers.items()}
                status, extra, reply = receiver._take(self.path.rpartition("/")[2], self.path, headers, body)
                self.send_response(status)
                for key, value in {"Content-Length": len(reply), **extra}.items():
                    self.send_header(key, str(value))
                self.end_headers()
                self.wfile.write(reply)

            def log_message(self, *args):
                pass

        server = ThreadingHTTPServer(("127.0.0.1", port), Handler)
        server.handle_error = lambda *args: None  # a client that gave up
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        self._stop = lambda: (server.shutdown(), server.server_close())
        return server.server_address[1]

    def _serve_grpc(self, port):
        import grpc

        def handler(signal):
            def export(body, context):
                status, trailers, reply = self._take(signal, None, dict(context.invocation_metadata()), body)
                if status != 200:
                    context.set_trailing_metadata([it for it in trailers.items() if it[0].endswith("-bin")])
                    context.abort(grpc.StatusCode[GRPC_CODES.get(status, status)], reply.decode() or "refused")
                return reply

            service = f"opentelemetry.proto.collector.{GRPC_SERVICES[signal]}"
            return grpc.method_handlers_generic_handler(
                service, {"Export": grpc.unary_unary_rpc_method_handler(export)}
            )

        server = grpc.server(ThreadPoolExecutor(8), [handler(signal) for signal in MESSAGES])
        port = server.add_insecure_port(f"127.0.0.1:{port}")
        if self.socket_path:
            server.add_insecure_port(f"unix:{self.socket_path}")
        server.start()
        self._stop = lambda: server.stop(0).wait()
        return port

    def messages(self, signal):
        return [request.message for request in list(self.requests) if request.signal == signal]

    @property
    def spans(self):
        return [
            SimpleNamespace(
                name=span.name,
                trace_id=span.trace_id.hex(),
                span_id=span.span_id.hex(),
                parent_id=span.parent_span_id.hex(),
                attributes=as_dict(span.attributes),
                resource=as_dict(resource.resource.attributes),
                raw=span,
            )
            for message in self.messages("traces")
            for resource in message.resource_spans
            for scope in resource.scope_spans
            for span in scope.spans
        ]

    @property
    def logs(self):
        resources = [resource for message in self.messages("logs") for resource in message.resource_logs]
        return [record for resource in resources for scope in resource.scope_logs for record in scope.log_records]

    def points(self, name, **labels):
        """The latest point of each series of each process."""
        latest = {}
        for resource in (resource for message in self.messages("metrics") for resource in message.resource_metrics):
            instance = as_dict(resource.resource.attributes).get("service.instance.id")
            for scope in resource.scope_metrics:
                for metric in (metric for metric in scope.metrics if metric.name == name):
                    for point in getattr(metric, metric.WhichOneof("data")).data_points:
                        if labels.items() <= as_dict(point.attributes).items():
                            latest[instance, scope.scope.name, *sorted(as_dict(point.attributes).items())] = point
        return list(latest.values())

    def total(self, name, **labels):
        points = self.points(name, **labels)
        return sum(point.count if hasattr(point, "count") else point.as_int or point.as_double for point in points)
