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

    size: int  # for progress, in the unit of `done`: bytes or records
    torn_bytes: int  # of a half-written last line; known once `records` has been read to its end

    @property
    def done(self) -> int: ...

    def is_numbered(self, sequence: int) -> bool:
        """False if the latest record that was read is filed under another number."""

    def records(self, holding: str = "") -> Iterator[Stored | None]:
        """The records in order, with None for a line that is no record.

        `holding` quickly skips those that do not contain that text.
        """


class Chain(Protocol):
    """An append-only sequence of records, each linked to the last by its hash. Failures raise `AuditError`."""

    where: str

    def append(self, drafts: list[Draft], sign: Sign | None) -> Head:
        """Append all the drafts durably, or none. A failed call may be repeated, and adds no draft twice."""

    def last(self) -> Stored | None: ...

    def reading(self) -> contextlib.AbstractContextManager[Snapshot]: ...

    def purge(self, matches: Callable[[Stored], bool], note: Callable[[int], Draft], sign: Sign | None) -> int:
        """Drop the bodies that match, and append the record that `note` makes of their count. All or nothing."""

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
