"""Chooses the transport for OTLP requests: gRPC or HTTP.

The official exporters are not used, because they retry by themselves and hide the cause of a failure.
"""

from typing import Protocol

from agent_otel._export.destinations import GRPC, OtlpTarget


class Transport(Protocol):
    """Makes one attempt at a request. Retries and backoff belong to the queue."""

    def post(self, payload: bytes) -> bytes:
        """Return the response's body, or raise a `Failure`."""

    def close(self) -> None: ...


def transport_for(target: OtlpTarget) -> Transport:
    """Import only the transport that is used, since `grpc` and `requests` are slow to load."""
    if target.protocol == GRPC:
        from agent_otel._export.otlp.grpc_transport import GrpcTransport

        return GrpcTransport(target)
    from agent_otel._export.otlp.http_transport import HttpTransport

    return HttpTransport(target)
