"""A target's certificate files and credential provider. Either may come right later, so each failure is a `Retry`."""

import contextlib
import os
from collections.abc import Callable
from typing import TypeVar

from agent_otel._config import plugins
from agent_otel._delivery.failures import Retry
from agent_otel._export.destinations import OtlpTarget
from agent_otel._model.values import printable

T = TypeVar("T")

_GROUP = "opentelemetry_otlp_credential_provider"
_LONGEST_SHOWN_PATH = 250  # a longer one may be the key itself


def provider_of(name: str, kind: type[T]) -> Callable[[], T]:
    """A function that asks the provider for its credentials. What that raises is not quoted: it may hold a token."""
    with contextlib.suppress(Exception):  # only to import it on this thread; the first request reports any error
        plugins.load(_GROUP, name)

    def provide() -> T:
        try:
            make = plugins.load(_GROUP, name)
        except Exception as error:
            raise Retry(printable(f"the credential provider cannot be loaded: {error}")) from None
        try:
            credentials = make()
        except Exception as error:
            raise Retry(f"the credential provider {name!r} raised {type(error).__name__}") from None
        if not isinstance(credentials, kind):
            raise Retry(f"the credential provider {name!r} gave a {type(credentials).__name__}, not a {kind.__name__}")
        return credentials

    return provide


def certificate_files(target: OtlpTarget) -> tuple[bytes | None, bytes | None, bytes | None]:
    """The content of the trusted certificate, the client's key and the client's certificate, where they are set."""
    if target.client_key and not target.client_certificate:
        raise Retry("a client key is set without its certificate: see OTEL_EXPORTER_OTLP_CLIENT_CERTIFICATE")
    trusted = _content("certificate", target.certificate)
    chain = _content("client certificate", target.client_certificate)
    return trusted, _content("client key", target.client_key) or chain, chain  # one file may hold both


def check_files(target: OtlpTarget) -> None:
    """Raise for a file that `requests` cannot use. That also takes a folder of trusted certificates."""
    if not os.path.isdir(target.certificate or ""):
        _content("certificate", target.certificate)
    _content("client certificate", target.client_certificate)
    _content("client key", target.client_key)


def _content(role: str, path: str | None) -> bytes | None:
    if not path:
        return None
    try:
        with open(path, "rb") as file:
            content = file.read()
    except OSError as error:
        cause = f"cannot be read: {error.strerror}"
    else:
        if content:
            return content
        cause = "is empty"
    if len(path) > _LONGEST_SHOWN_PATH:
        path = "…"
    raise Retry(printable(f"the {role} file {path} {cause}"))
