"""Makes HTTP requests for senders, and turns each error into the `Failure` that says what to do next."""

import time
from collections.abc import Callable, Mapping
from email.utils import parsedate_to_datetime
from typing import Any

import requests

from agent_otel._delivery.failures import Failure, NotFound, Refused, Retry, TooLarge
from agent_otel._delivery.quoting import quotable, reason_in
from agent_otel._model.values import number
from agent_otel._redaction.redactor import Redactor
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
        read_reason: Callable[[bytes], str] = reason_in,
        redactor: Redactor | None = None,
        **tls: Any,
    ) -> None:
        """`read_reason` finds the receiver's own words in the body of an error."""
        import_ahead("netrc")
        self._read_reason = read_reason
        self._redactor = redactor or Redactor()
        self._headers = {"user-agent": f"agent-otel/{__version__}", **headers}
        self._timeout_seconds = timeout_seconds
        self._tls = tls
        self._new_session = new_session
        self._forget_session()
        forks.in_child_while_alive(self._forget_session)  # its connections are the parent's

    def _forget_session(self) -> None:
        self._session: requests.Session | None = None

    def request(self, url: str, body: bytes | None) -> bytes:
        """POST, or with no body GET. Returns the start of the response, or raises a `Failure`."""
        try:
            with self._send(url, body) as response:
                content = self._start_of(response)
        except Failure:
            raise
        except Exception as error:  # a credential provider's session raises what it likes. No item is at fault
            raise Retry(quotable(_cause(error), url, self._headers, self._redactor)) from None
        if 200 <= response.status_code < 300:
            return content
        sent = {**self._headers, **getattr(response.request, "headers", {})}  # a session may have added a token
        raise _failure(response, quotable(self._read_reason(content), url, sent, self._redactor))

    def _send(self, url: str, body: bytes | None) -> requests.Response:
        self._session = self._session or self._new_session()
        session = self._session
        auth = None
        if "authorization" in (*self._headers, *map(str.lower, session.headers)) and session.auth is None:
            auth = _as_it_is
        return session.request(
            "GET" if body is None else "POST",
            url,
            data=body,
            headers=self._headers,
            auth=auth,
            timeout=self._timeout_seconds,
            allow_redirects=False,  # the headers hold a key
            stream=True,
            **self._tls,
        )

    def _start_of(self, response: requests.Response) -> bytes:
        deadline = time.monotonic() + self._timeout_seconds
        content = b""
        for chunk in response.iter_content(_MAX_RESPONSE_BYTES):
            content += chunk
            if len(content) >= _MAX_RESPONSE_BYTES or time.monotonic() > deadline:
                break
        return content

    def close(self) -> None:
        if self._session is not None:
            self._session.close()


def _as_it_is(request: requests.PreparedRequest) -> requests.PreparedRequest:
    """Authentication that changes nothing. With none, `requests` replaces the header by a login from `.netrc`."""
    return request


def _failure(response: requests.Response, reason: str) -> Failure:
    status = response.status_code
    answer = f"HTTP {status}"
    if reason:
        answer += f": {reason}"
    if status in _RETRIED_STATUSES:
        return Retry(answer, _retry_after(response.headers.get("retry-after", "")))
    if status == 404:
        return NotFound(answer)
    if status == 413:
        return TooLarge(answer)
    if status in (401, 403):
        return Refused(f"{answer}; check the key")
    if 300 <= status < 400:
        return Refused(f"{answer}; redirects are not followed, so set the final URL")
    return Refused(answer)


def _cause(error: BaseException) -> str:
    """A short reason for a failed request. Most exceptions' own text is not used, since it quotes the URL."""
    if isinstance(error, requests.Timeout):
        return "no answer in time"
    if not isinstance(error, OSError):
        return f"the request raised {type(error).__name__}"
    if type(error) is OSError and "TLS" in str(error):  # `requests` names the file that it has not found
        return str(error)
    while (inner := error.__cause__ or error.__context__) is not None:
        error = inner
    return getattr(error, "strerror", None) or type(error).__name__


def _retry_after(header: str) -> float | None:
    if (seconds := number(header)) is not None:
        return seconds
    try:
        return parsedate_to_datetime(header).timestamp() - time.time()
    except (ValueError, OverflowError):
        return None
