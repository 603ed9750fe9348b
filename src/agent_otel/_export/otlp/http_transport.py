"""OTLP over HTTP."""

import gzip
import zlib

import requests

from agent_otel._config import plugins
from agent_otel._delivery.failures import NotFound
from agent_otel._delivery.http import HttpClient
from agent_otel._export.destinations import OtlpTarget
from agent_otel._export.otlp.responses import not_found


class HttpTransport:
    def __init__(self, target: OtlpTarget) -> None:
        self._target = target
        encoding = {"content-encoding": target.compression} if target.compression else {}
        has_key_file = target.client_certificate and target.client_key
        self._client = HttpClient(
            {"content-type": "application/x-protobuf", **encoding, **target.headers},
            target.timeout_seconds,
            self._new_session,
            verify=target.certificate or True,
            cert=(target.client_certificate, target.client_key) if has_key_file else target.client_certificate,
        )

    def post(self, payload: bytes) -> bytes:
        target = self._target
        if target.compression:
            payload = (gzip.compress if target.compression == "gzip" else zlib.compress)(payload, 6)
        try:
            return self._client.request(target.url, payload)
        except NotFound as failure:
            raise not_found(target, str(failure)) from None

    def close(self) -> None:
        self._client.close()

    def _new_session(self) -> requests.Session:
        provider = self._target.credential_provider
        return (plugins.load("opentelemetry_otlp_credential_provider", provider) if provider else requests.Session)()
