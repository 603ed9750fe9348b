"""Words a receiver's error responses for the user, alike for both transports."""

import re

from opentelemetry.exporter.otlp.proto.common.version import __version__ as otlp_version

from agent_otel._delivery import quoting
from agent_otel._delivery.failures import Failure, Refused, Unsupported
from agent_otel._export.destinations import OtlpTarget
from agent_otel._version import __version__

# The specification asks a distribution to put its name before the exporter's. Some receivers sort clients by that.
USER_AGENT = f"agent-otel/{__version__} OTel-OTLP-Exporter-Python/{otlp_version}"

# How gRPC, the Collector and Tempo say that a request is too large, under a status that does not say so itself.
_TOO_LARGE = re.compile(r"larger than max|(body|message|request|payload) (is )?too large|batch size.{0,40} exceeds")


def says_too_large(reason: str) -> bool:
    return _TOO_LARGE.search(reason.lower()) is not None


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
    return quoting.quotable(text, target.url, target.headers, target.redactor)
