"""OTLP over HTTP."""

import gzip
import zlib

import requests

from agent_otel._config import plugins
from agent_otel._delivery.failures import NotFound
from agent_otel._delivery.http import HttpClient
from agent_otel._export.destinations import OtlpTarget
from agent_otel._export.otlp.responses import not_found

_COMPRESSION_LEVEL = 6


class HttpTransport:
    """Posts encoded requests as protobuf, with the target's compression, certificates and credential provider."""

    def __init__(self, target: OtlpTarget) -> None:
        self._target = target
        headers = {"content-type": "application/x-protobuf"}
        if target.compression:
            headers["content-encoding"] = target.compression
        self._client = HttpClient(
            {**headers, **target.headers},
            target.timeout_seconds,
            self._new_session,
            verify=target.certificate or True,
            cert=_client_certificate(target),
        )

    def post(self, payload: bytes) -> bytes:
        target = self._target
        if target.compression == "gzip":
            payload = gzip.compress(payload, _COMPRESSION_LEVEL)
        elif target.compression:
            payload = zlib.compress(payload, _COMPRESSION_LEVEL)
        try:
            return self._client.request(target.url, payload)
        except NotFound as failure:
            raise not_found(target, str(failure)) from None

    def close(self) -> None:
        self._client.close()

    def _new_session(self) -> requests.Session:
        new_session = requests.Session
        if provider := self._target.credential_provider:
            new_session = plugins.load("opentelemetry_otlp_credential_provider", provider)
        return new_session()


def _client_certificate(target: OtlpTarget) -> tuple[str, str] | str | None:
    """The client's certificate as `requests` takes it: with its key file, if the key is in a separate one."""
    if target.client_certificate and target.client_key:
        return target.client_certificate, target.client_key
    return target.client_certificate
