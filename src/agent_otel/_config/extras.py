"""Which optional parts are installed, found without loading them."""

from importlib import import_module
from importlib.util import find_spec

_OLDEST_SDK = (1, 45)
_MODULES = {
    "postgres": ("psycopg", "psycopg_pool"),
    "signing": ("cryptography",),
    "dashboard": ("jinja2", "starlette", "uvicorn"),
    "monitor": ("textual",),
    "mcp": ("mcp",),
    "rdf": ("rdflib",),
    "otel": (
        "opentelemetry.exporter.otlp.proto.grpc",
        "opentelemetry.exporter.otlp.proto.http",
        "opentelemetry.exporter.prometheus",
        "opentelemetry.instrumentation.threading",
        "genai_prices",
        "yaml",
        "typer",
    ),
}


def has_module(name: str) -> bool:
    try:
        return find_spec(name) is not None
    except (ImportError, ValueError):
        return False


def is_installed(extra: str) -> bool:
    return all(map(has_module, _MODULES[extra])) and (extra != "otel" or has_sdk())


def has_sdk() -> bool:
    """Whether the SDK is there and new enough. A child process that inherited our set-up may have any version."""
    if not has_module("opentelemetry.sdk.version"):
        return False
    major, minor = import_module("opentelemetry.sdk.version").__version__.split(".")[:2]
    return (int(major), int(minor)) >= _OLDEST_SDK


def advice(feature: str, extra: str) -> str:
    """The message that says which extra to install for a feature."""
    return f"{feature} needs the {extra} extra: pip install 'agent-otel[{extra}]'"
