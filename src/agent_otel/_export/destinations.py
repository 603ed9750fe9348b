"""Where each signal goes, by the standard variables. Imports no exporter."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, TypeVar, get_args
from urllib.parse import urlsplit

from agent_otel._config import extras
from agent_otel._config import parsers as types
from agent_otel._config.settings import TABLE, OnProblem, Settings, standard_variable
from agent_otel._redaction.redactor import Redactor

T = TypeVar("T")
Signal = Literal["traces", "metrics", "logs"]
SIGNALS: tuple[Signal, ...] = get_args(Signal)
GRPC, HTTP = "grpc", "http/protobuf"
_OTLP_NAMES = {"otlp": None, "otlp_proto_grpc": GRPC, "otlp_proto_http": HTTP}
# The specification's timeout is in milliseconds and the Python SDK's in seconds. Nobody means five minutes.
_LONGEST_TIMEOUT_SECONDS = 300


@dataclass(frozen=True)
class OtlpTarget:
    signal: Signal
    protocol: str
    url: str = field(repr=False)
    headers: Mapping[str, str] = field(repr=False)
    timeout_seconds: float
    compression: str | None
    certificate: str | None
    client_key: str | None
    client_certificate: str | None
    credential_provider: str | None
    redactor: Redactor

    @property
    def insecure(self) -> bool:
        return self.url.startswith("http://")

    @property
    def shown(self) -> str:
        return self.redactor.text(self.url)


class Destinations(NamedTuple):
    otlp: OtlpTarget | None
    others: tuple[str, ...]  # names of exporters, such as `console`

    def __bool__(self) -> bool:
        return bool(self.otlp or self.others)


def destinations(signal: Signal, settings: Settings, on_problem: OnProblem) -> Destinations:
    variables = _Variables(signal, on_problem)
    own_endpoint = variables.own("ENDPOINT", types.url)
    names = [name.strip() for name in os.environ.get(f"OTEL_{signal.upper()}_EXPORTER", "").split(",") if name.strip()]
    if not names and (own_endpoint or (settings.endpoint and signal != "logs")):
        names = ["otlp"]
    others = tuple(dict.fromkeys(name for name in names if name.lower() not in (*_OTLP_NAMES, "none")))
    otlp_name = next((name.lower() for name in names if name.lower() in _OTLP_NAMES), None)
    if otlp_name is None:
        return Destinations(None, others)

    chosen = _OTLP_NAMES[otlp_name] or variables.own("PROTOCOL", TABLE["protocol"].parse)
    protocol = str(chosen or _protocol(settings, own_endpoint or settings.endpoint))
    insecure = variables.own("INSECURE", types.boolean)
    url = _url(own_endpoint or settings.endpoint, protocol, settings.insecure if insecure is None else insecure)
    if protocol == HTTP and not own_endpoint:
        parts = urlsplit(url)
        url = parts._replace(path=f"{parts.path.rstrip('/')}/v1/{signal}").geturl()
    compression = variables.either("COMPRESSION", types.one_of("gzip", "deflate", "none"))
    provider = f"OTEL_PYTHON_EXPORTER_OTLP_{'GRPC' if protocol == GRPC else 'HTTP'}_{{}}CREDENTIAL_PROVIDER"
    target = OtlpTarget(
        signal,
        protocol,
        url,
        headers={
            key.lower(): value for key, value in (variables.own("HEADERS", types.headers) or settings.headers).items()
        },
        timeout_seconds=variables.timeout_seconds(),
        compression=None if compression == "none" else compression,
        certificate=variables.either("CERTIFICATE", types.path),
        client_key=variables.either("CLIENT_KEY", types.path),
        client_certificate=variables.either("CLIENT_CERTIFICATE", types.path),
        credential_provider=os.environ.get(provider.format(f"{signal.upper()}_"))
        or os.environ.get(provider.format("")),
        redactor=Redactor(settings.redact_keys),
    )
    return Destinations(target, others)


class _Variables:
    def __init__(self, signal: Signal, on_problem: OnProblem) -> None:
        self._signal, self._on_problem = signal, on_problem

    def own(self, suffix: str, parse: Callable[[object], T]) -> T | None:
        return standard_variable(f"OTEL_EXPORTER_OTLP_{self._signal.upper()}_{suffix}", parse, self._on_problem)

    def either(self, suffix: str, parse: Callable[[object], T]) -> T | None:
        return self.own(suffix, parse) or standard_variable(f"OTEL_EXPORTER_OTLP_{suffix}", parse, self._on_problem)

    def timeout_seconds(self) -> float:
        timeout = self.either("TIMEOUT", types.positive_number) or 10
        timeout = timeout / 1000 if timeout >= _LONGEST_TIMEOUT_SECONDS else timeout
        batch_variable = {"traces": "OTEL_BSP", "logs": "OTEL_BLRP", "metrics": "OTEL_METRIC"}[self._signal]
        batch_millis = standard_variable(f"{batch_variable}_EXPORT_TIMEOUT", types.whole_number(0), self._on_problem)
        return min(timeout, batch_millis / 1000) if batch_millis else timeout


def _url(endpoint: str | None, protocol: str, insecure: bool | None) -> str:
    if endpoint is None:
        return f"http://localhost:{4317 if protocol == GRPC else 4318}"
    if "://" in endpoint:
        return endpoint
    return f"{'http' if insecure or (insecure is None and protocol == HTTP) else 'https'}://{endpoint}"


def _protocol(settings: Settings, endpoint: str | None) -> str:
    # The stock distro writes `grpc` into the environment as its default, where it looks like the user's choice.
    may_be_default = settings.sources.get("protocol") == "environment" and extras.has_module("opentelemetry.distro")
    if settings.protocol == HTTP or (settings.protocol == GRPC and not may_be_default):
        return settings.protocol
    parts = urlsplit(endpoint if endpoint and "://" in endpoint else f"//{endpoint or ''}")
    return HTTP if parts.port == 4318 or parts.path.strip("/") else GRPC
