"""OTLP over gRPC."""

from typing import Any
from urllib.parse import urlsplit

import grpc
from google.protobuf.message import DecodeError
from google.rpc.error_details_pb2 import RetryInfo
from google.rpc.status_pb2 import Status

from agent_otel._config import otlp
from agent_otel._delivery.failures import Failure, Refused, Retry, TooLarge
from agent_otel._export.destinations import OtlpTarget
from agent_otel._export.otlp.credentials import certificate_files, provider_of
from agent_otel._export.otlp.responses import USER_AGENT, not_found, quotable, says_too_large
from agent_otel._runtime import forks
from agent_otel._runtime.threads import import_ahead

_FORK_WAIT_SECONDS = 0.25
_SERVICES = {"traces": "trace.v1.TraceService", "metrics": "metrics.v1.MetricsService", "logs": "logs.v1.LogsService"}
_RETRIED = ("CANCELLED", "DEADLINE_EXCEEDED", "ABORTED", "OUT_OF_RANGE", "UNAVAILABLE", "DATA_LOSS")
_COMPRESSIONS = {"gzip": grpc.Compression.Gzip, "deflate": grpc.Compression.Deflate}
# Each channel gets its own subchannel pool. With the shared pool, a new channel inherits the last one's backoff.
_OPTIONS = (("grpc.primary_user_agent", USER_AGENT), ("grpc.use_local_subchannel_pool", 1))

_calls = forks.Barrier(forks.Step.GRPC, _FORK_WAIT_SECONDS)


class GrpcTransport:
    """Posts encoded requests on a gRPC channel, which is opened on first use and again after a fork or an outage."""

    def __init__(self, target: OtlpTarget) -> None:
        import_ahead("grpc._channel", "grpc.experimental")
        self._target = target
        self._method = f"/opentelemetry.proto.collector.{_SERVICES[target.signal]}/Export"
        self._metadata = tuple((key, _metadata_value(key, value)) for key, value in target.headers.items())
        self._provide_credentials = None
        if target.credential_provider:
            self._provide_credentials = provider_of(target.credential_provider, grpc.ChannelCredentials)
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
                return call(payload, target.timeout_seconds, self._metadata)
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
        address = target.url
        if not otlp.is_grpc_name(address):
            address = urlsplit(address).netloc.rpartition("@")[2]
        compression = _COMPRESSIONS.get(target.compression or "")
        if target.insecure:
            return grpc.insecure_channel(address, _OPTIONS, compression)
        if self._provide_credentials is not None:
            credentials = self._provide_credentials()
        else:
            credentials = grpc.ssl_channel_credentials(*certificate_files(target))
        return grpc.secure_channel(address, credentials, _OPTIONS, compression)

    def _failure(self, error: grpc.RpcError) -> Failure:
        code = error.code().name
        details = error.details() or ""
        if "metadata from plugin failed" in details:  # its code differs between versions, and it may quote a token
            return Retry("the credential provider gave no token")
        answer = f"gRPC {code}"
        if reason := quotable(details, self._target):
            answer += f": {reason}"
        delay = _retry_delay(error)
        is_exhausted = code == "RESOURCE_EXHAUSTED"
        if is_exhausted and (says_too_large(details) or "too large" in details):
            return TooLarge(answer)
        if self._target.retried_codes is not None:
            is_retried = code in self._target.retried_codes
        else:
            is_retried = code in _RETRIED or (is_exhausted and delay is not None)
        if is_retried:
            return Retry(answer, delay)
        if code == "UNIMPLEMENTED":
            return not_found(self._target, answer)
        if code in ("UNAUTHENTICATED", "PERMISSION_DENIED"):
            return Refused(f"{answer}; check the key")
        return Refused(answer)


def _metadata_value(key: str, value: str) -> str | bytes:
    if key.endswith("-bin"):
        return value.encode()
    return value


def _retry_delay(error: Any) -> float | None:
    """The seconds that the receiver asks us to wait, if it says."""
    try:
        for key, value in error.trailing_metadata() or ():
            if key == "google.rpc.retryinfo-bin":
                return float(RetryInfo.FromString(value).retry_delay.ToMilliseconds() / 1000)
            if key == "grpc-status-details-bin":
                for detail in Status.FromString(value).details:
                    if detail.Unpack(info := RetryInfo()):
                        return float(info.retry_delay.ToMilliseconds() / 1000)
    except (DecodeError, ValueError):
        pass
    return None
