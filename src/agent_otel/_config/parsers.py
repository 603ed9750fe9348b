"""Parsers of settings. Each takes text from the environment, or a value from code, and raises ValueError."""

import json
import logging
import os
import re
from collections.abc import Callable, Iterable, Mapping
from typing import TypeVar
from urllib.parse import unquote, urlsplit

from agent_otel._model.values import number

T = TypeVar("T", bound=str)

_TRUTH = {"true": True, "1": True, "yes": True, "on": True, "false": False, "0": False, "no": False, "off": False}


def nearest(name: str, known: Iterable[str], likeness: float = 0.5) -> str | None:
    import difflib  # needed only for a mistake

    return next(iter(difflib.get_close_matches(name, list(known), n=1, cutoff=likeness)), None)


def suggestion(name: str, known: Iterable[str]) -> str:
    return f"; did you mean {found}?" if (found := nearest(name, known)) else ""


def boolean(value: object) -> bool:
    if (spelling := str(value).strip().lower()) not in _TRUTH:
        raise ValueError("expected true or false")
    return _TRUTH[spelling]


def string(value: object) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int):
        raise ValueError("expected text")
    return str(value).strip()


def path(value: object) -> str:
    return os.path.abspath(os.path.expanduser(os.fspath(value) if isinstance(value, os.PathLike) else string(value)))


def is_postgres_url(location: str) -> bool:
    return location.startswith(("postgresql://", "postgres://"))


def database(value: object) -> str:
    """A PostgreSQL URL, an absolute path, or `none`. A word that reads as a switch is never taken for a file's name."""
    value = str(value) if isinstance(value, bool) else value  # YAML reads a bare `off` as false
    text = os.fspath(value) if isinstance(value, os.PathLike) else string(value)
    text = re.sub(r"^postgres(ql)?\+\w+://", "postgresql://", text).removeprefix("sqlite:///")
    if is_postgres_url(text):
        return text
    is_on = _TRUTH.get(text.lower())
    if is_on or "://" in text or "password=" in text or text in ("", ":memory:"):
        raise ValueError("expected a file's path, a postgresql:// URL or none")
    return "none" if is_on is False or text.lower() == "none" else path(text)


def is_switch(value: str) -> bool:
    return value.strip().lower() in (*_TRUTH, "none")


def token(value: object) -> str:
    if not re.fullmatch("[!-~]+", string(value)):
        raise ValueError("it holds a character that cannot be sent")
    return string(value)


def whole_number(minimum: int) -> Callable[[object], int]:
    def parse(value: object) -> int:
        if not re.fullmatch(r"\d{1,15}", str(value).strip(), re.ASCII) or int(str(value)) < minimum:
            raise ValueError(f"expected a whole number, {minimum} or more")
        return int(str(value))

    return parse


def positive_number(value: object) -> float:
    amount = None if isinstance(value, bool) else number(value)
    if amount is None or not 0 < amount < 1e9:
        raise ValueError("expected a number above 0")
    return amount


def port(value: object) -> int:
    if (found := whole_number(0)(value)) > 65535:
        raise ValueError("expected a port number")
    return found


def one_of(*choices: T) -> Callable[[object], T]:
    def parse(value: object) -> T:
        for choice in choices:
            if choice.lower() == str(value).strip().lower():
                return choice
        raise ValueError(f"expected one of {', '.join(choices)}")

    return parse


def log_level(value: object) -> str:
    """By its name or its number in `logging`."""
    name = logging.getLevelName(value) if isinstance(value, int) else re.sub("(?i)^warn$", "warning", string(value))
    return one_of("DEBUG", "INFO", "WARNING", "ERROR", "CRITICAL")(name)


def audit_mode(value: object) -> str:
    return "off" if value is False else one_of("off", "standard", "full")(value)  # YAML reads a bare `off` as false


def some_of(*choices: str) -> Callable[[object], tuple[str, ...]]:
    parse = one_of(*choices, "none")
    return lambda value: tuple(choice for choice in map(parse, strings(value)) if choice != "none")


def metric_prefix(value: object) -> str:
    prefix = string(value).replace(".", "_").strip("_")
    if not re.fullmatch(r"[a-zA-Z]\w{0,63}", prefix, re.ASCII):
        raise ValueError("expected a letter, then letters, digits and underscores")
    return prefix.lower()


def strings(value: object) -> tuple[str, ...]:
    if isinstance(value, str):
        try:
            value = json.loads(value) if value.lstrip().startswith("[") else value.split(",")
        except ValueError:
            raise ValueError("it starts with [ but is no JSON array") from None
    if not isinstance(value, list | tuple | set | frozenset):
        raise ValueError("expected a comma-separated list or a JSON array")
    return tuple(item for item in map(string, value) if item)


def pairs(value: object) -> dict[str, str]:
    """`k=v,k=v`, percent-decoded as OTel's own lists are, or a mapping."""
    if isinstance(value, Mapping):
        return {string(key): str(item).lower() if isinstance(item, bool) else str(item) for key, item in value.items()}
    split = [item.partition("=") for item in string(value).split(",") if item.strip()]
    if not all(key.strip() and equals for key, equals, _ in split):
        raise ValueError("expected key=value,key=value")
    return {unquote(key.strip()): unquote(item.strip()) for key, _, item in split}


def headers(value: object) -> dict[str, str]:
    parsed = pairs(value)
    if not all(item.strip("=") for item in parsed.values()):
        raise ValueError("expected name=value,name=value")
    # The message must not quote them: a malformed header is often a key that lost its name.
    if not all(
        re.fullmatch(r"[\w.-]+", key, re.ASCII) and re.fullmatch("[ -~]*", item) for key, item in parsed.items()
    ):
        raise ValueError("a header's name or value holds a character that cannot be sent")
    return parsed


def url(value: object) -> str:
    text = string(value)
    try:
        parts = urlsplit(text if "://" in text else f"//{text}")
        is_valid = parts.scheme in ("", "http", "https") and parts.hostname and parts.port != 0 and " " not in text
    except ValueError:
        is_valid = False
    if not is_valid:
        raise ValueError("expected a URL such as http://localhost:4317")
    return parts.geturl().removeprefix("//")
