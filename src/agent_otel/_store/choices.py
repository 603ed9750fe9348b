"""The values that the filters can take, for menus."""

from dataclasses import dataclass

from agent_otel._store.reader import TelemetryStore
from agent_otel._store.schema import FACETS, LABEL_SETS, SESSIONS


@dataclass(frozen=True, kw_only=True)
class Choices:
    """The values that each filter can take, for menus."""

    teams: tuple[str, ...]
    projects: tuple[str, ...]
    profiles: tuple[str, ...]
    models: tuple[str, ...]
    agents: tuple[str, ...]
    labels: tuple[str, ...]  # each `key=value`


def choices(store: TelemetryStore, limit: int = 1000) -> Choices:
    """The filters' values, sorted, and at most `limit` of each.

    They come from the sessions, which are far fewer than the entries.
    """
    with store._database.reading() as connection:

        def distinct(column: str, table: str, condition: str = "1 = 1") -> tuple[str, ...]:
            sql = f"SELECT DISTINCT {column} FROM {table} WHERE {column} IS NOT NULL AND {condition} ORDER BY 1 LIMIT ?"
            return tuple(sorted(value for (value,) in connection.rows(sql, (limit,))))  # whatever the server's locale

        return Choices(
            teams=distinct("team", SESSIONS),
            projects=distinct("project", SESSIONS),
            profiles=distinct("profile", SESSIONS),
            models=distinct("value", FACETS, "facet = 'model'"),
            agents=distinct("value", FACETS, "facet = 'agent'"),
            labels=distinct("label", LABEL_SETS),
        )
