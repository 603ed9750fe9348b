"""OTLP over gRPC."""

from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import grpc
from google.protobuf.message import DecodeError
from google.rpc.error_details_pb2 import RetryInfo
from google.rpc.status_pb2 import Status

from agent_otel._config import plugins
from agent_otel._delivery.failures import Failure, Refused, Retry, TooLarge
from agent_otel._export.destinations import OtlpTarget
from agent_otel._export.otlp.responses import not_found, quotable
from agent_otel._runtime import forks
from agent_otel._runtime.threads import import_ahead
from agent_otel._version import __version__

_FORK_WAIT_SECONDS = 0.25
_SERVICES = {"traces": "trace.v1.TraceService", "metrics": "metrics.v1.MetricsService", "logs": "logs.v1.LogsService"}
_RETRIED = (
    "CANCELLED",
    "DEADLINE_EXCEEDED",
    "RESOURCE_EXHAUSTED",
    "ABORTED",
    "OUT_OF_RANGE",
    "UNAVAILABLE",
    "DATA_LOSS",
)
_COMPRESSIONS = {"gzip": grpc.Compression.Gzip, "deflate": grpc.Compression.Deflate}
# Each channel gets its own subchannel pool. With the shared pool, a new channel inherits the last one's backoff.
_OPTIONS = (("grpc.primary_user_agent", f"agent-otel/{__version__}"), ("grpc.use_local_subchannel_pool", 1))

_calls = forks.Barrier(forks.Step.GRPC, _FORK_WAIT_SECONDS)


class GrpcTransport:
    """Posts encoded requests on a gRPC channel, which is opened on first use and again after a fork or an outage."""

    def __init__(self, target: OtlpTarget) -> None:
        import_ahead("grpc._channel", "grpc.experimental")
        self._target = target
        self._method = f"/opentelemetry.proto.collector.{_SERVICES[target.signal]}/Export"
        self._channel: grpc.Channel | None = None
        self._inherited: list[grpc.Channel | None] = []
        forks.in_child_while_alive(self._leave_channel)

    def _leave_channel(self) -> None:
        self._inherited.append(self._channel)  # not to be used, nor finalized, in a child
        self._channel = None

    def post(self, payload: bytes) -> bytes:
        target = self._target
        try:
            if self._channel is None:
                self._channel = self._connect()
            call: grpc.UnaryUnaryMultiCallable[bytes, bytes] = self._channel.unary_unary(self._method)
            with _calls.working():
                return call(payload, target.timeout_seconds, tuple(target.headers.items()))
        except OSError as error:
            raise Retry(f"a certificate file cannot be read: {error.strerror}") from None
        except grpc.RpcError as error:
            if error.code().name in ("UNAVAILABLE", "DEADLINE_EXCEEDED"):
                self.close()  # we do the backing off, so the next attempt must really connect
            raise self._failure(error) from None

    def close(self) -> None:
        channel = self._channel
        self._channel = None
        if channel is not None:
            channel.close()

    def _connect(self) -> grpc.Channel:
        target = self._target
        address = urlsplit(target.url).netloc.rpartition("@")[2]
        compression = _COMPRESSIONS.get(target.compression or "")
        if target.insecure:
            return grpc.insecure_channel(address, _OPTIONS, compression)
        if target.credential_provider:
            credentials = plugins.load("opentelemetry_otlp_credential_provider", target.credential_provider)()
        else:
            files = (target.certificate, target.client_key, target.client_certificate)
            credentials = grpc.ssl_channel_credentials(*map(_file_content, files))
        return grpc.secure_channel(address, credentials, _OPTIONS, compression)

    def _failure(self, error: grpc.RpcError) -> Failure:
        code = error.code().name
        details = error.details() or ""
        answer = f"gRPC {code}: {quotable(details, self._target)}"
        if code == "RESOURCE_EXHAUSTED" and ("larger than" in details or "too large" in details):
            return TooLarge(answer)
        if code in _RETRIED:
            return Retry(answer, _retry_delay(error))
        if code == "UNIMPLEMENTED":
            return not_found(self._target, f"gRPC {code}")
        return Refused(answer)


def _file_content(path: str | None) -> bytes | None:
    if not path:
        return None
    return Path(path).read_bytes()


def _retry_delay(error: Any) -> float | None:
    """The seconds that the receiver asks us to wait, if it says."""
    try:
        for key, value in error.trailing_metadata() or ():
            if key == "google.rpc.retryinfo-bin":
                return float(RetryInfo.FromString(value).retry_delay.ToTimedelta().total_seconds())
            if key == "grpc-status-details-bin":
                for detail in Status.FromString(value).details:
                    if detail.Unpack(info := RetryInfo()):
                        return float(info.retry_delay.ToTimedelta().total_seconds())
    except DecodeError:
        pass
    return None
