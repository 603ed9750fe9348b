"""What a chain in a file and one in PostgreSQL have in common."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Protocol

from agent_otel._audit.records import AuditError, Draft, Head, Sign, Stored
from agent_otel._config.parsers import is_postgres_url
from agent_otel._config.settings import Settings
from agent_otel._db.database import StoreError


class Snapshot(Protocol):
    """The chain as it was when reading began."""

    size: int  # in whatever unit `done` has
    torn_bytes: int  # of a half-written last line; known once `records` has been read to its end

    @property
    def done(self) -> int: ...

    def is_numbered(self, sequence: int) -> bool:
        """False if the latest record that was read is filed under another number."""

    def records(self, holding: str = "") -> Iterator[Stored | None]:
        """In order, with None for what is no record. `holding` skips, quickly, those without that text."""


class Chain(Protocol):
    """Each method raises `AuditError`."""

    where: str

    def append(self, drafts: list[Draft], sign: Sign | None) -> Head:
        """All or none, durably. A call that failed may be repeated with the same drafts, and adds none twice."""

    def last(self) -> Stored | None: ...

    def reading(self) -> contextlib.AbstractContextManager[Snapshot]: ...

    def purge(self, matches: Callable[[Stored], bool], note: Callable[[int], Draft], sign: Sign | None) -> int:
        """Drop the bodies that match, and append `note` of their count, all or nothing."""

    def close(self) -> None: ...


def chain_at(location: str, settings: Settings, *, read_only: bool = False, busy_seconds: float = 60) -> Chain:
    if not is_postgres_url(location):
        from agent_otel._audit.file_chain import FileChain

        return FileChain(location, busy_seconds)
    from agent_otel._audit.postgres_chain import PostgresChain

    try:
        return PostgresChain(location, settings, read_only)
    except StoreError as error:
        raise AuditError(str(error)) from None
