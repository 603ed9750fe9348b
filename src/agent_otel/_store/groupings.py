"""The keys by which cost is summed and runs are compared."""

import functools
from collections.abc import Callable, Sequence
from datetime import timedelta
from typing import Any, NamedTuple

from agent_otel._config import parsers
from agent_otel._db.database import Connection
from agent_otel._model.times import from_micros
from agent_otel._model.values import encodable
from agent_otel._store.tables import DAY_US, LABEL_SETS

PERIODS = ("day", "week", "month")
_COLUMNS = {
    **{name: name for name in ("model", "team", "project", "agent")},
    "session": "session_id",
    **dict.fromkeys(PERIODS, f"start_us / {DAY_US}"),
    "user": "user_id",
    "service": "service",
    "release": "service_version",
    "profile": "profile",
}
_LABEL = "label:"


class Grouping(NamedTuple):
    """A key, SQL for it, and what turns that SQL's value into the key's, where they differ."""

    name: str
    column: str
    convert: Callable[[Any], str | None] | None = None


def groupings(connection: Connection, given: str | Sequence[str]) -> list[Grouping]:
    try:
        names = dict.fromkeys(map(_checked_name, parsers.strings(given)))
    except ValueError as error:
        raise ValueError(f"cannot group by {given!r}: {error}") from None
    return [_grouping(connection, name) for name in names]


def _checked_name(name: str) -> str:
    if name.lower().startswith(_LABEL) and name[len(_LABEL) :]:
        return _LABEL + name[len(_LABEL) :]
    if name.lower() == "tenant":
        return "team"
    return parsers.one_of(*_COLUMNS, "label:KEY")(name)


def _grouping(connection: Connection, name: str) -> Grouping:
    if name in PERIODS:
        return Grouping(name, _COLUMNS[name], functools.cache(functools.partial(_period, name)))
    if name in _COLUMNS:
        return Grouping(name, _COLUMNS[name])
    prefix = encodable(f"{name.removeprefix(_LABEL)}=")
    rows = connection.rows(f"SELECT id, label FROM {LABEL_SETS} WHERE substr(label, 1, ?) = ?", (len(prefix), prefix))
    return Grouping(name, "label_set", {label_set: label[len(prefix) :] for label_set, label in rows}.get)


def _period(name: str, day: int) -> str:
    date = from_micros(day * DAY_US).date()
    if name == "month":
        return f"{date:%Y-%m}"
    if name == "week":
        date -= timedelta(days=date.weekday())
    return str(date)
