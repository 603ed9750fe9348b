"""Counts the retries of a model call from the spans of the HTTP requests beneath it.

A request is a retry if it goes to the same URL as one that had failed before it began. So a redirect is none, and
neither is a request for a token.
"""

from dataclasses import dataclass

from agent_otel._dialects.base import Attributes
from agent_otel._dialects.fields import first_text, host_of

_MAX_URLS = 16


@dataclass(slots=True)
class _Target:
    """One URL, to which a request has failed."""

    failed_at_ns: int | None = None  # None once a later request has succeeded
    resends: int = 0


class Resends:
    """The POST requests directly beneath one span, from the first that failed."""

    def __init__(self) -> None:
        self._targets: dict[str, _Target] = {}
        self._latest_url = ""

    def note(self, url: str, start_ns: int, end_ns: int, has_failed: bool) -> None:
        self._latest_url = url
        if has_failed and len(self._targets) < _MAX_URLS:
            self._targets.setdefault(url, _Target())
        target = self._targets.get(url)
        if target is None:
            return
        if target.failed_at_ns is not None and start_ns >= target.failed_at_ns:
            target.resends += 1
            target.failed_at_ns = None
        if has_failed:
            target.failed_at_ns = end_ns

    def retries(self, server_address: str | None) -> int:
        """Those of the last request, which is the call's own unless it failed at another server than the call names."""
        target = self._targets.get(self._latest_url)
        if target is None:
            return 0
        if target.failed_at_ns is not None and server_address not in (None, host_of(self._latest_url)):
            return 0
        return target.resends


def posted_url(attributes: Attributes) -> str | None:
    """The URL of an HTTP client's span for a POST, without its query."""
    url = first_text(attributes, "url.full", "http.url")
    if url is None or first_text(attributes, "http.request.method", "http.method") != "POST":
        return None
    return url.partition("?")[0]
