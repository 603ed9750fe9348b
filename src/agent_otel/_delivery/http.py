"""Makes HTTP requests for senders, and turns each error into the `Failure` that says what to do next."""

import time
from collections.abc import Callable, Mapping
from email.utils import parsedate_to_datetime
from typing import Any

import requests

from agent_otel._delivery.failures import NotFound, Refused, Retry, TooLarge
from agent_otel._model.values import number
from agent_otel._runtime import forks
from agent_otel._runtime.threads import import_ahead
from agent_otel._version import __version__

_MAX_RESPONSE_BYTES = 65_536
_RETRIED_STATUSES = (429, 502, 503, 504)


class HttpClient:
    """A `requests` session that tries each request once. Retries are the queue's job."""

    def __init__(
        self,
        headers: Mapping[str, str],
        timeout_seconds: float,
        new_session: Callable[[], requests.Session] = requests.Session,
        **tls: Any,
    ) -> None:
        import_ahead("netrc")
        self._new_session = new_session
        self._options = {
            "headers": {"user-agent": f"agent-otel/{__version__}", **headers},
            "timeout": timeout_seconds,
            **tls,
        }
        self._forget_session()
        forks.in_child_while_alive(self._forget_session)  # its connections are the parent's

    def _forget_session(self) -> None:
        self._session: requests.Session | None = None

    def request(self, url: str, body: bytes | None) -> bytes:
        """POST, or with no body GET. Returns the start of the response, or raises a `Failure`."""
        try:
            self._session = self._session or self._new_session()
            method = "GET" if body is None else "POST"
            # No redirect is followed: the headers hold a key.
            with self._session.request(
                method, url, data=body, allow_redirects=False, stream=True, **self._options
            ) as response:
                content = next(response.iter_content(_MAX_RESPONSE_BYTES), b"")
        except OSError as error:
            raise Retry(_cause(error)) from None
        status = response.status_code
        answer = f"HTTP {response.status_code}"
        if 200 <= status < 300:
            return bytes(content)
        if status in _RETRIED_STATUSES:
            raise Retry(answer, _retry_after(response.headers.get("retry-after", "")))
        if status == 404:
            raise NotFound(answer)
        if status == 413:
            raise TooLarge(answer)
        if status in (401, 403):
            raise Refused(f"{answer}; check the key")
        raise Refused(answer)

    def close(self) -> None:
        if self._session is not None:
            self._session.close()


def _cause(error: BaseException) -> str:
    """A short reason for a failed request. The exception's own text is not used, since it quotes the URL."""
    if isinstance(error, requests.Timeout):
        return "no answer in time"
    while (inner := error.__cause__ or error.__context__) is not None:
        error = inner
    return getattr(error, "strerror", None) or type(error).__name__


def _retry_after(header: str) -> float | None:
    if (seconds := number(header)) is not None:
        return seconds
    try:
        return parsedate_to_datetime(header).timestamp() - time.time()
    except ValueError:
        return None
