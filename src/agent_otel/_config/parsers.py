"""Parsers of settings. Each takes text from the environment, or a value from code, and raises ValueError."""

import json
import logging
import os
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar
from urllib.parse import unquote, urlsplit

from agent_otel._model import limits as limit_names
from agent_otel._model.limits import Limits
from agent_otel._model.values import number

T = TypeVar("T", bound=str)
Collected = TypeVar("Collected")

_TRUTH = {"true": True, "1": True, "yes": True, "on": True, "false": False, "0": False, "no": False, "off": False}
_CLOSING_QUOTES = {'"': '"', "'": "'", "\u201c": "\u201d", "\u2018": "\u2019"}

_EXPECTED_LOCATION = "expected a file's path, a postgresql:// URL or none"
_WORDS_FOR_NONE = ("none", "false", "0", "no", "off", "disable", "disabled")
_AUDIT_MODES = ("standard", "full")
_WORDS_FOR_NO_PLACE = (
    *("true", "1", "yes", "on", "y", "n", "enable", "enabled", "all", "auto", "default", "null", "nil", "undefined"),
    *("sqlite", "sqlite3", "postgres", "postgresql", "pg", "pgsql", "mysql", "redis", "otlp"),
    *("file", "local", "json", "jsonl", "memory", ":memory:", "console", "stdout", "stderr", "-"),
)
_CONNECTION_STRING = re.compile(
    r"""
    ://
    | ^(postgres(ql)?|sqlite3?|file|jdbc)(\+\w+)?:   # a URL that has lost a slash
    | ^[^/\\:@]{2,}:.*@                              # user:password@host
    | ^[\w.-]{2,}:\d+(/|$)                           # host:port
    | password\s*= | (^|[\s;])(host|server|dbname|service)\s*=
    """,
    re.IGNORECASE | re.VERBOSE,
)
_NOT_A_PATH = (
    (r"-----BEGIN|\n", "expected a file's path, not its content"),
    (r"\s#(\s|[^/\\\d]*$)", "it ends in a comment; put that on a line of its own"),
    ("^[\"'`\u201c\u2018]|[\"'`\u201d\u2019]$", "it has a quote at one end that no quote at the other end matches"),
    (r"\$\{|^\$[\w(]|^%\w+%", "it holds a variable that nothing has expanded; write the path itself"),
)


class PartlyValid(ValueError):
    """A value has a mistake, but the rest of it, `usable`, applies."""

    def __init__(self, cause: str, usable: Any) -> None:
        super().__init__(cause)
        self.usable = usable


def nearest(name: str, known: Iterable[str], likeness: float = 0.5) -> str | None:
    import difflib  # needed only for a mistake

    return next(iter(difflib.get_close_matches(name, list(known), n=1, cutoff=likeness)), None)


def suggestion(name: str, known: Iterable[str]) -> str:
    if found := nearest(name, known):
        return f"; did you mean {found}?"
    return ""


def boolean(value: object) -> bool:
    if (spelling := str(value).strip().lower()) not in _TRUTH:
        raise ValueError("expected true or false")
    return _TRUTH[spelling]


def string(value: object) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int):
        raise ValueError("expected text")
    return str(value).strip()


def unquoted(text: str) -> str:
    """The text without the quotes around it, which a shell removes but `docker --env-file` and `cmd` leave."""
    text = text.strip()
    while len(text) >= 2 and _CLOSING_QUOTES.get(text[0]) == text[-1]:
        quote = text[-1]
        inner = text[1:-1].strip()
        is_list_of_quoted_items = re.search(rf"(?<!\\){quote}\s*,", inner) and not inner.startswith("[")
        if is_list_of_quoted_items:
            break
        text = inner.replace(f"\\{quote}", quote)
    return text


def path(value: object, folder: str = "") -> str:
    """An absolute path. A relative one starts from `folder`, or else from the working directory."""
    if isinstance(value, os.PathLike):
        text = os.fspath(value)
    else:
        text = unquoted(string(value))
        for pattern, cause in _NOT_A_PATH:
            if re.search(pattern, text):
                raise ValueError(cause)
    return os.path.abspath(os.path.join(folder, os.path.expanduser(text)))


def is_postgres_url(location: str) -> bool:
    return location.startswith(("postgresql://", "postgres://"))


def database(value: object, folder: str = "") -> str:
    """A PostgreSQL URL, an absolute path, or `none`. What was meant as something else never becomes a file's name."""
    if isinstance(value, bool):
        text = str(value)
    elif isinstance(value, os.PathLike):
        text = os.fspath(value)
    else:
        text = unquoted(string(value))
    text = re.sub(r"(?i)^postgres(ql)?(\+\w+)?://", "postgresql://", text).removeprefix("sqlite:///")
    if is_postgres_url(text):
        return text
    word = text.lower()
    if word in _WORDS_FOR_NONE:
        return "none"
    if word in _AUDIT_MODES:
        raise ValueError(f"{_EXPECTED_LOCATION}; {word} is a mode, which belongs in OTEL_AGENT_AUDIT_MODE")
    if word in _WORDS_FOR_NO_PLACE:
        raise ValueError(f"{_EXPECTED_LOCATION}; {word} does not say where. For a file of that name, write ./{text}")
    if not text or _CONNECTION_STRING.search(text):
        raise ValueError(_EXPECTED_LOCATION)
    if isinstance(value, os.PathLike):
        return path(value, folder)
    return path(text, folder)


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
    if isinstance(value, bool) or (amount := number(value)) is None or not 0 < amount < 1e9:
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
    """A level's name, given its name or its number in `logging`."""
    if isinstance(value, int):
        name = logging.getLevelName(value)
    else:
        name = re.sub("(?i)^warn$", "warning", string(value))
    return one_of("DEBUG", "INFO", "WARNING", "ERROR", "CRITICAL")(name)


def audit_mode(value: object) -> str:
    if value is False:  # YAML reads a bare `off` as false
        return "off"
    return one_of("off", "standard", "full")(value)


def some_of(*choices: str) -> Callable[[object], tuple[str, ...]]:
    parse = one_of(*choices, "none")
    return lambda value: tuple(choice for choice in map(parse, strings(value)) if choice != "none")


def metric_prefix(value: object) -> str:
    prefix = string(value).replace(".", "_").strip("_")
    if not re.fullmatch(r"[a-zA-Z]\w{0,63}", prefix, re.ASCII):
        raise ValueError("expected a letter, then letters, digits and underscores")
    return prefix.lower()


def strings(value: object) -> tuple[str, ...]:
    if isinstance(value, str) and value.lstrip().startswith("["):
        try:
            value = json.loads(value)
        except ValueError:
            raise ValueError("it starts with [ but is no JSON array") from None
    elif isinstance(value, str):
        value = [unquoted(item) for item in value.split(",")]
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


def limits(value: object) -> Limits:
    """`k=v,k=v` or a mapping. `none` is no limit."""
    return _each_limit(value, _limit, tuple)


def team_budgets(value: object) -> dict[str, float]:
    return _each_limit(value, lambda team, given: (team, _amount(repr(team[:40]), given)), dict)


def _each_limit(
    value: object,
    parse: Callable[[str, str], tuple[str, float]],
    collect: Callable[[list[tuple[str, float]]], Collected],
) -> Collected:
    """A mistake in one limit must not lift the others."""
    found: list[tuple[str, float]] = []
    if isinstance(value, str) and value.strip().lower() == "none":
        return collect(found)
    mistakes = []
    for key, given in pairs(value).items():
        try:
            found.append(parse(key, given))
        except ValueError as mistake:
            mistakes.append(mistake)
    if mistakes and found:
        raise PartlyValid(str(mistakes[0]), collect(found))
    if mistakes:
        raise mistakes[0]
    return collect(found)


def _limit(key: str, given: str) -> tuple[str, float]:
    name = key.lower()
    if name not in limit_names.NAMES:
        hint = suggestion(name, limit_names.NAMES) or f"; expected one of {', '.join(limit_names.NAMES)}"
        raise ValueError(f"{key[:40]!r} is no limit{hint}")
    amount = _amount(name, given)
    if name not in ("cost_usd", "seconds") and amount != int(amount):
        raise ValueError(f"expected a whole number for {name}")
    return name, amount


def _amount(name: str, given: str) -> float:
    amount = number(given.replace("_", ""))
    if amount is None or not 0 <= amount < 1e15:
        raise ValueError(f"expected a number, 0 or more, for {name}")
    return amount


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
