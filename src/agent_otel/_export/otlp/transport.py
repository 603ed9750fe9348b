"""One attempt at an OTLP request. The official exporters would retry by themselves and hide the cause."""

from typing import Protocol

from agent_otel._delivery.failures import Failure, Refused, Unsupported
from agent_otel._export.destinations import GRPC, OtlpTarget
from agent_otel._model.values import cut


class Transport(Protocol):
    def post(self, payload: bytes) -> bytes:
        """The response's body. Raises a `Failure`."""

    def close(self) -> None: ...


def transport_for(target: OtlpTarget) -> Transport:
    if target.protocol == GRPC:
        from agent_otel._export.otlp.grpc_transport import GrpcTransport

        return GrpcTransport(target)
    from agent_otel._export.otlp.http_transport import HttpTransport

    return HttpTransport(target)


def not_found(target: OtlpTarget, answer: str) -> Failure:
    if target.signal != "metrics":
        return Refused(f"{answer}; check the endpoint's path and protocol")
    return Unsupported(
        f"{target.shown} takes no metrics ({answer}), as Tempo does not. Set OTEL_METRICS_EXPORTER=prometheus or "
        "none, or OTEL_EXPORTER_OTLP_METRICS_ENDPOINT"
    )


def quotable(text: str, target: OtlpTarget) -> str:
    """A receiver's words, less any header that it echoes."""
    for value in target.headers.values():
        for part in (value, *value.split()):
            text = text.replace(part, "…") if len(part) > 3 else text
    return cut(target.redactor.text(text), 200)
