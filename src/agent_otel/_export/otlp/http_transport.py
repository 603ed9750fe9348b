"""OTLP over HTTP."""

import contextlib
import gzip
import re
import zlib
from collections.abc import Callable

import requests
from google.protobuf.message import DecodeError
from google.rpc.status_pb2 import Status

from agent_otel._delivery.failures import NotFound, Refused, Retry, TooLarge
from agent_otel._delivery.http import HttpClient
from agent_otel._delivery.quoting import reason_in
from agent_otel._export.destinations import OtlpTarget
from agent_otel._export.otlp.credentials import check_files, provider_of
from agent_otel._export.otlp.responses import USER_AGENT, not_found, says_too_large

_COMPRESSION_LEVEL = 6
_WEB_PAGE = re.compile(rb"\s*<(!doctype html|html)", re.IGNORECASE)


class HttpTransport:
    """Posts encoded requests as protobuf, with the target's compression, certificates and credential provider."""

    def __init__(self, target: OtlpTarget) -> None:
        self._target = target
        headers = {"content-type": "application/x-protobuf", "user-agent": USER_AGENT}
        if target.compression:
            headers["content-encoding"] = target.compression
        new_session: Callable[[], requests.Session] = requests.Session
        if target.credential_provider:
            new_session = provider_of(target.credential_provider, requests.Session)
        self._client = HttpClient(
            {**headers, **target.headers},
            target.timeout_seconds,
            new_session,
            _reason,
            target.redactor,
            verify=target.certificate,
            cert=_client_certificate(target),
        )

    def post(self, payload: bytes) -> bytes:
        target = self._target
        if target.compression == "gzip":
            payload = gzip.compress(payload, _COMPRESSION_LEVEL)
        elif target.compression:
            payload = zlib.compress(payload, _COMPRESSION_LEVEL)
        try:
            answer = self._client.request(target.url, payload)
        except NotFound as failure:
            raise not_found(target, str(failure)) from None
        except (Refused, Retry) as failure:
            if says_too_large(str(failure)):  # sent again as it is, it would hold up all the rest for ever
                raise TooLarge(str(failure)) from None
            if isinstance(failure, Retry) and not target.insecure:
                check_files(target)  # a bad one is the better explanation
            raise
        if _WEB_PAGE.match(answer):  # a login page or a backend's own UI, which may answer any request with 200
            raise Refused("it answers with a web page, so it is no OTLP receiver; check the endpoint's port and path")
        return answer

    def close(self) -> None:
        self._client.close()


def _reason(body: bytes) -> str:
    """The specification has a receiver answer with a `Status`. A proxy before it answers with anything."""
    with contextlib.suppress(DecodeError):
        if body[:1] in (b"\x08", b"\x12"):  # the tag of its code or of its message
            return str(Status.FromString(body).message)
    return reason_in(body)


def _client_certificate(target: OtlpTarget) -> tuple[str, str] | str | None:
    """The client's certificate as `requests` takes it: with its key file, if the key is in a separate one."""
    if target.client_certificate and target.client_key:
        return target.client_certificate, target.client_key
    return target.client_certificate
