"""Makes a receiver's words safe to show: one short, inert line, without the secrets that it may echo."""

import base64
import contextlib
import json
import re
from collections.abc import Iterator, Mapping
from urllib.parse import parse_qsl, quote, unquote, urlsplit

from agent_otel._model.values import cut, encodable, printable
from agent_otel._redaction.redactor import Redactor

_MAX_LENGTH = 300
_SHORTEST_SECRET = 4
_TOKEN = re.compile(r"[\w+/-]{8,}")
_MARKUP = re.compile(r"<[^<>]*>")
_PLAIN_HEADERS = ("accept", "connection", "content-", "user-agent")
_REASON_KEYS = ("message", "error", "detail")


def quotable(text: str, url: str, headers: Mapping[str, object], redactor: Redactor) -> str:
    """`url` and `headers` are those of the request. A long piece of one of their secrets is masked too."""
    secrets = {spelling for secret in _secrets(url, headers) for spelling in (secret, quote(secret, safe=""))}
    for secret in sorted(secrets, key=len, reverse=True):
        if len(secret) >= _SHORTEST_SECRET:
            text = text.replace(secret, "…")
    together = " ".join(secrets)

    def masked(token: re.Match[str]) -> str:
        if token[0] in together:
            return "…"
        return token[0]

    text = redactor.text(_TOKEN.sub(masked, encodable(text)))
    return cut(printable(" ".join(text.split())), _MAX_LENGTH)


def reason_in(body: bytes) -> str:
    """The reason in an error's body, which may be JSON, a page or plain text. Empty if it is not text."""
    text = body.decode(errors="replace").strip()
    if "\ufffd" in text[:_MAX_LENGTH]:
        return ""
    if text.startswith("<"):
        return _MARKUP.sub(" ", text)
    with contextlib.suppress(ValueError, RecursionError):
        found = json.loads(text)
        while isinstance(found, dict):
            found = next((found[key] for key in _REASON_KEYS if found.get(key)), None)
        if isinstance(found, str):
            return found
    return text


def _secrets(url: str, headers: Mapping[str, object]) -> Iterator[str]:
    parts = urlsplit(url)
    yield from (unquote(it) for it in (parts.username, parts.password) if it)
    yield from (value for _, value in parse_qsl(parts.query))
    for name, value in headers.items():
        if name.lower().startswith(_PLAIN_HEADERS):
            continue
        text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
        scheme, _, credentials = text.partition(" ")
        yield text
        if scheme.lower() == "basic":
            with contextlib.suppress(ValueError):
                yield from base64.b64decode(credentials).decode().split(":", 1)
        if scheme.lower() not in ("basic", "bearer"):
            yield scheme
        yield from credentials.split()
