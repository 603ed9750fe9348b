"""Parsers of the exporters' standard settings. A mistake in one must neither lose a key nor misdirect it."""

import contextlib
import re
from collections.abc import Mapping

from agent_otel._config import parsers

# gRPC's own ways to name a target. `dns:4317` is not one of them, but a host and a port.
_GRPC_NAME = re.compile(r"(unix|unix-abstract|dns|ipv4|ipv6|vsock|xds):(?!\d+(/|$))")
_GRPC_URL = re.compile(r"grpcs?://|dns://(?=[^/]+/?$)", re.IGNORECASE)
_LOST_SLASH = re.compile(r"(https?|grpcs?)(:(?!//|\d)|//)", re.IGNORECASE)
FOREVER_MILLIS = 1e12  # longer waits overflow the timers


def is_grpc_name(text: str) -> bool:
    """Whether gRPC resolves the endpoint as it is written, like `unix:///run/otlp.sock`."""
    return _GRPC_NAME.match(text) is not None


def endpoint(value: object) -> str:
    """A URL, a host and port, or a name that gRPC resolves."""
    try:
        return _endpoint(parsers.string(value))
    except ValueError:
        raise ValueError(
            "expected a URL such as http://localhost:4317, or a gRPC target such as unix:///run/otlp.sock. "
            "What was meant for it is sent nowhere."
        ) from None


def _endpoint(text: str) -> str:
    if not text.isprintable() or _LOST_SLASH.match(text):
        raise ValueError
    if found := _GRPC_URL.match(text):
        url = parsers.url(f"https://{text[found.end() :]}")
        if found[0].lower() == "grpcs://":
            return url.replace("https", "grpcs", 1)
        return url.replace("https", "grpc", 1)
    if is_grpc_name(text):
        if not text.partition(":")[2].strip("/") or (re.match("[a-z-]+://[^/]", text) and not text.startswith("dns")):
            raise ValueError
        return text
    return parsers.url(text)


def millis(value: object) -> float:
    """A time as the SDK takes it, which may be `5000.0`, `5e3` or `inf`."""
    with contextlib.suppress(ValueError):
        if (amount := float(str(value))) >= 0:
            return min(amount, FOREVER_MILLIS)
    raise ValueError("expected milliseconds, 0 or more")


def headers(value: object) -> dict[str, str]:
    """Each header stands alone: one that is empty is left out, and one that is malformed does not cost the others."""
    items: list[object]
    if isinstance(value, Mapping):
        items = [{name: item} for name, item in value.items() if item is not None]
    else:
        items = [*parsers.string(value).split(",")]
    usable: dict[str, str] = {}
    problem = None
    for item in items:
        try:
            usable |= parsers.headers({name: it.strip() for name, it in parsers.pairs(item).items() if it.strip()})
        except ValueError as error:
            problem = error
    if problem is not None:
        raise parsers.PartlyValid(f"{problem}. That header is left out, and any others are sent.", usable)
    return usable
