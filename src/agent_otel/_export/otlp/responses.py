"""Words a receiver's error responses for the user, alike for both transports."""

from agent_otel._delivery.failures import Failure, Refused, Unsupported
from agent_otel._export.destinations import OtlpTarget
from agent_otel._model.values import cut


def not_found(target: OtlpTarget, answer: str) -> Failure:
    """The failure for a receiver that does not know the signal's path or service."""
    if target.signal != "metrics":
        return Refused(f"{answer}; check the endpoint's path and protocol")
    return Unsupported(
        f"{target.shown} takes no metrics ({answer}), as Tempo does not. Set OTEL_METRICS_EXPORTER=prometheus or "
        "none, or OTEL_EXPORTER_OTLP_METRICS_ENDPOINT"
    )


def quotable(text: str, target: OtlpTarget) -> str:
    """A receiver's message, made safe to log: it may echo a header, and so a key."""
    for value in target.headers.values():
        for part in (value, *value.split()):
            if len(part) > 3:
                text = text.replace(part, "…")
    return cut(target.redactor.text(text), 200)
