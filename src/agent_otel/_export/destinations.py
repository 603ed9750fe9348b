"""Works out where each signal goes, from the standard variables. It imports no exporter."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, TypeVar, get_args
from urllib.parse import urlsplit

from agent_otel._config import extras, otlp, parsers
from agent_otel._config.settings import TABLE, OnProblem, Settings, standard_variable, variable_text
from agent_otel._redaction.redactor import Redactor
from agent_otel._runtime import log

T = TypeVar("T")
Signal = Literal["traces", "metrics", "logs"]
SIGNALS: tuple[Signal, ...] = get_args(Signal)
GRPC = "grpc"
HTTP = "http/protobuf"
_OTLP_NAMES = {"otlp": None, "otlp_proto_grpc": GRPC, "otlp_proto_http": HTTP}
_DEFAULT_PORTS = {GRPC: 4317, HTTP: 4318}
# The specification's timeout is in milliseconds and the Python SDK's in seconds. From here up, we read milliseconds.
_LONGEST_TIMEOUT_SECONDS = 300
_GRPC_CODES = (
    *("OK", "CANCELLED", "UNKNOWN", "INVALID_ARGUMENT", "DEADLINE_EXCEEDED", "NOT_FOUND", "ALREADY_EXISTS"),
    *("PERMISSION_DENIED", "RESOURCE_EXHAUSTED", "FAILED_PRECONDITION", "ABORTED", "OUT_OF_RANGE", "UNIMPLEMENTED"),
    *("INTERNAL", "UNAVAILABLE", "DATA_LOSS", "UNAUTHENTICATED"),
)


@dataclass(frozen=True)
class OtlpTarget:
    """One signal's OTLP endpoint, and all that is needed to reach it."""

    signal: Signal
    protocol: str
    url: str = field(repr=False)
    headers: Mapping[str, str] = field(repr=False)
    insecure: bool
    timeout_seconds: float
    compression: str | None
    certificate: str | None
    client_key: str | None
    client_certificate: str | None
    credential_provider: str | None
    retried_codes: frozenset[str] | None  # gRPC's, if the user has chosen them
    redactor: Redactor

    @property
    def shown(self) -> str:
        """The URL with its secrets masked."""
        return self.redactor.text(self.url)


class Destinations(NamedTuple):
    """Where one signal goes. It is false if that is nowhere."""

    otlp: OtlpTarget | None
    others: tuple[str, ...]  # names of exporters, such as `console`

    def __bool__(self) -> bool:
        return bool(self.otlp or self.others)


def destinations(signal: Signal, settings: Settings, on_problem: OnProblem) -> Destinations:
    variables = _Variables(signal, on_problem)
    has_own_endpoint = variables.is_set("ENDPOINT")
    if has_own_endpoint:
        endpoint = variables.own("ENDPOINT", otlp.endpoint)
        is_endpoint_bad = endpoint is None
    else:
        endpoint = settings.endpoint
        is_endpoint_bad = "endpoint" in settings.invalid
    names = [name.strip() for name in os.environ.get(f"OTEL_{signal.upper()}_EXPORTER", "").split(",") if name.strip()]
    if not names and endpoint and (has_own_endpoint or signal != "logs"):
        names = ["otlp"]
    others = tuple(dict.fromkeys(name for name in names if name.lower() not in (*_OTLP_NAMES, "none")))
    otlp_name = next((name.lower() for name in names if name.lower() in _OTLP_NAMES), None)
    if otlp_name is None or is_endpoint_bad:  # no other endpoint may stand in: it would get the data and the key
        return Destinations(None, others)

    chosen = _OTLP_NAMES[otlp_name] or variables.own("PROTOCOL", TABLE["protocol"].parse)
    protocol = str(chosen or _protocol(settings, endpoint))
    if protocol == HTTP and _is_for_grpc(endpoint):
        on_problem(f"the OTLP endpoint is a gRPC target, but the protocol is {HTTP}. Nothing is sent to it.")
        return Destinations(None, others)
    insecure = variables.own("INSECURE", parsers.boolean)
    if insecure is None:
        insecure = settings.insecure
    url = _url(endpoint, protocol, insecure)
    if protocol == HTTP and not has_own_endpoint:
        parts = urlsplit(url)
        url = parts._replace(path=f"{parts.path.rstrip('/')}/v1/{signal}").geturl()
    compression = variables.either("COMPRESSION", parsers.one_of("gzip", "deflate", "none"))
    if compression == "none":
        compression = None
    certificate = variables.either("CERTIFICATE", parsers.path)
    credential_provider = variables.credential_provider(protocol)
    target = OtlpTarget(
        signal,
        protocol,
        url,
        headers=variables.headers(settings),
        insecure=_is_insecure(url, insecure, has_credentials=bool(certificate or credential_provider)),
        timeout_seconds=variables.timeout_seconds(),
        compression=compression,
        certificate=certificate,
        client_key=variables.either("CLIENT_KEY", parsers.path),
        client_certificate=variables.either("CLIENT_CERTIFICATE", parsers.path),
        credential_provider=credential_provider,
        retried_codes=variables.retried_codes(),
        redactor=Redactor(settings.redact_keys),
    )
    return Destinations(target, others)


class _Variables:
    """Reads one signal's `OTEL_EXPORTER_OTLP_*` variables."""

    def __init__(self, signal: Signal, on_problem: OnProblem) -> None:
        self._signal = signal
        self._on_problem = on_problem

    def own(self, suffix: str, parse: Callable[[object], T]) -> T | None:
        """The signal's own variable, such as `OTEL_EXPORTER_OTLP_TRACES_HEADERS`."""
        return standard_variable(f"OTEL_EXPORTER_OTLP_{self._signal.upper()}_{suffix}", parse, self._on_problem)

    def either(self, suffix: str, parse: Callable[[object], T]) -> T | None:
        """The signal's own variable, or else the one for all signals."""
        return self.own(suffix, parse) or standard_variable(f"OTEL_EXPORTER_OTLP_{suffix}", parse, self._on_problem)

    def is_set(self, suffix: str) -> bool:
        return self.own(suffix, str) is not None

    def headers(self, settings: Settings) -> dict[str, str]:
        """A signal's own headers replace those for all signals, but not those that the program gave for its URL."""
        chosen = dict(settings.headers)
        name = f"OTEL_EXPORTER_OTLP_{self._signal.upper()}_HEADERS"
        if (text := variable_text(name)) is not None:
            try:
                own = otlp.headers(text)
            except parsers.PartlyValid as error:
                self._on_problem(f"{name} is not valid: {error}")
                own = error.usable
            if settings.sources.get("headers") == "argument" and not self.is_set("ENDPOINT"):
                chosen = own | chosen
            else:
                chosen = own
        elif settings.sources.get("headers") == "environment" and not chosen and "headers" not in settings.invalid:
            log.once.warn("headers", "OTEL_EXPORTER_OTLP_HEADERS holds no header with a value, so none is sent")
        return {key.lower(): value for key, value in chosen.items()}

    def retried_codes(self) -> frozenset[str] | None:
        def parse(value: object) -> frozenset[str]:
            return frozenset(map(parsers.one_of(*_GRPC_CODES), parsers.strings(value)))

        return standard_variable("OTEL_PYTHON_EXPORTER_OTLP_GRPC_RETRYABLE_ERROR_CODES", parse, self._on_problem)

    def credential_provider(self, protocol: str) -> str | None:
        prefix = "OTEL_PYTHON_EXPORTER_OTLP_HTTP"
        if protocol == GRPC:
            prefix = "OTEL_PYTHON_EXPORTER_OTLP_GRPC"
        own = variable_text(f"{prefix}_{self._signal.upper()}_CREDENTIAL_PROVIDER")
        return own or variable_text(f"{prefix}_CREDENTIAL_PROVIDER")

    def timeout_seconds(self) -> float:
        timeout = self.either("TIMEOUT", parsers.positive_number) or 10
        if timeout >= _LONGEST_TIMEOUT_SECONDS:
            timeout /= 1000
        batch_variable = {"traces": "OTEL_BSP", "logs": "OTEL_BLRP", "metrics": "OTEL_METRIC"}[self._signal]
        batch_millis = standard_variable(f"{batch_variable}_EXPORT_TIMEOUT", otlp.millis, self._on_problem)
        if batch_millis:
            return min(timeout, batch_millis / 1000)
        return timeout


def _url(endpoint: str | None, protocol: str, insecure: bool | None) -> str:
    if endpoint is None:
        return f"http://localhost:{_DEFAULT_PORTS[protocol]}"
    if "://" in endpoint or otlp.is_grpc_name(endpoint):
        return endpoint
    if insecure or (insecure is None and protocol == HTTP):
        return f"http://{endpoint}"
    return f"https://{endpoint}"


def _is_insecure(url: str, asked: bool | None, has_credentials: bool) -> bool:
    """Whether to do without TLS. A scheme that says so decides; otherwise only a local socket does by default."""
    if url.startswith(("http://", "https://", "grpcs://")):
        return url.startswith("http://")
    if asked is None:
        return url.startswith("unix") and not has_credentials
    return asked


def _is_for_grpc(endpoint: str | None) -> bool:
    return endpoint is not None and (endpoint.startswith(("grpc://", "grpcs://")) or otlp.is_grpc_name(endpoint))


def _protocol(settings: Settings, endpoint: str | None) -> str:
    """The protocol that the user chose, or else the one that the endpoint's port or path suggests."""
    # The stock distro writes `grpc` into the environment as its default, where it looks like the user's choice.
    may_be_default = settings.sources.get("protocol") == "environment" and extras.has_module("opentelemetry.distro")
    if settings.protocol == HTTP or (settings.protocol == GRPC and not may_be_default):
        return settings.protocol
    if _is_for_grpc(endpoint):
        return GRPC
    url = endpoint or ""
    if "://" not in url:
        url = f"//{url}"
    parts = urlsplit(url)
    if parts.port == _DEFAULT_PORTS[HTTP] or parts.path.strip("/"):
        return HTTP
    return GRPC
