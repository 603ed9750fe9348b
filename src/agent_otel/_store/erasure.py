"""Erases a user's or a session's data, and all that was copied or made from it."""

from collections import defaultdict
from collections.abc import Collection
from typing import Any

from agent_otel._db.database import Connection, Database
from agent_otel._store import deletion
from agent_otel._store.filters import Where
from agent_otel._store.messages import ids_in, transcripts_of
from agent_otel._store.records import Erasure
from agent_otel._store.tables import (
    AGENTS,
    ENTRIES,
    FACETS,
    LABEL_SETS,
    MESSAGES,
    SESSIONS,
    SHARES,
    SIGNALS,
    TEXT_INDEX,
    TEXTS,
)

_ELSEWHERE = (
    "The audit chain, which cannot be changed: `agent-otel audit purge` removes its older records",
    "Backends that traces, metrics, logs or events were sent to, and log files",
    "Exports, backups and other copies of the store",
    "What a running program writes from now on",
)
_SYSTEM_MESSAGE = '{"role":"system"%'


class _DryRunError(Exception):
    """Rolls the transaction back."""


def erase(database: Database, user: str | None, session_id: str | None, dry_run: bool) -> Erasure:
    """One transaction removes the rows. The space that they took is cleared afterwards, even if there were none."""
    try:
        with database.writing() as connection:
            connection.lock_everything()
            eraser = _Eraser(connection)
            if user is not None:
                eraser.erase_user(user)
            elif session_id is not None:
                eraser.erase_session(session_id)
            if dry_run:
                raise _DryRunError
            deletion.delete_unused(connection)
            if not database.is_postgres:  # until its segments are merged, the index keeps deleted words
                connection.run(f"INSERT INTO {TEXT_INDEX} ({TEXT_INDEX}) VALUES ('optimize')")
    except _DryRunError:
        return eraser.result([])
    return eraser.result(database.compact())


class _Eraser:
    """One erasure, within its transaction."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._sessions = 0
        self._entries = 0
        self._messages = 0
        self._traces: set[int] = set()
        self._notes: list[str] = []

    def result(self, uncleared: list[str]) -> Erasure:
        return Erasure(
            sessions=self._sessions,
            runs=len(self._traces),
            entries=self._entries,
            messages=self._messages,
            not_reached=(*uncleared, *self._notes, *_ELSEWHERE),
        )

    def erase_user(self, user: str) -> None:
        """A session that only this user is in goes whole. From one that others share, only the user's part goes."""
        own = self._values("id", SESSIONS, Where("user_id = ?", (user,)))
        own |= self._values("session_id", ENTRIES, Where("user_id = ?", (user,)))
        others = self._in("session_id", own).also("user_id <> ?", user)
        shared = self._values("session_id", ENTRIES, others) | {""}
        self._erase_sessions(own - shared)
        if shared & own:
            self._erase_within(shared & own, user)

    def erase_session(self, session_id: str) -> None:
        self._erase_sessions(self._values("id", SESSIONS, Where("id = ?", (session_id,))))

    def _erase_sessions(self, session_ids: set[str]) -> None:
        connection = self._connection
        traces = self._values("trace_number", ENTRIES, self._in("session_id", session_ids))
        session_ids = session_ids | self._unnamed_parts(traces, session_ids)
        forks = self._values("session_id", SHARES, self._in("source_id", session_ids)) - session_ids
        unused_forks = forks - self._values("session_id", ENTRIES, self._in("session_id", forks))
        unused_forks -= self._values("session_id", SHARES, self._not_in("source_id", session_ids | forks))
        self._scrub_forks(forks - unused_forks, session_ids)
        session_ids |= unused_forks
        self._forget_agents(self._in("session_id", session_ids))
        self._messages += self._count(MESSAGES, self._in("session_id", session_ids).also("body IS NOT NULL"))
        self._sessions += len(session_ids)
        self._traces |= traces
        self._entries += deletion.delete_sessions(connection, session_ids)
        strays = self._in("trace_number", traces).also("session_id = ''")
        self._entries += deletion.delete_entries(connection, strays.sql, strays.values)

    def _unnamed_parts(self, traces: set[int], session_ids: set[str]) -> set[str]:
        """The sessions with no name that hold the rest of these runs, such as an agent around a `session()` block."""
        rest = self._in("trace_number", traces).also("kind IS NOT NULL")
        ids_in_trace = defaultdict[int, set[str]](set)
        sessions_in_trace = defaultdict[int, set[str]](set)
        for trace_number, entry_id, session_id in self._rows("trace_number, id, session_id", ENTRIES, rest):
            ids_in_trace[trace_number].add(entry_id)
            sessions_in_trace[trace_number].add(session_id)
        unnamed = set()
        left = set()
        for trace_number, sessions in sessions_in_trace.items():
            others = sessions - session_ids
            if others <= ids_in_trace[trace_number]:
                unnamed |= others
            else:  # they may be someone else's
                left |= others
        if left:
            self._notes.append(f"The parts of the same runs in other sessions: {', '.join(sorted(left)[:10])}")
        return unnamed

    def _scrub_forks(self, forks: set[str], sources: set[str]) -> None:
        """A fork keeps its own work. It loses what it shares or copied, and the messages that its calls repeated."""
        connection = self._connection
        of_sources = self._in("session_id", sources)
        self._blank(self._in("session_id", forks).within("digest", f"digest FROM {MESSAGES}", of_sources))
        self._delete(SHARES, self._in("source_id", sources))
        copied = self._in("id", forks).within("metadata", f"metadata FROM {SESSIONS}", self._in("id", sources))
        connection.run(f"UPDATE {SESSIONS} SET metadata = NULL WHERE {copied.sql}", copied.values)
        forked = self._in("forked_from", sources)
        connection.run(f"UPDATE {SESSIONS} SET forked_from = NULL WHERE {forked.sql}", forked.values)
        if forks:
            self._notes.append(f"What its forks did themselves: {', '.join(sorted(forks)[:10])}")

    def _erase_within(self, session_ids: set[str], user: str) -> None:
        """The others' calls keep the system prompt, but lose each message that came with one of the user's."""
        connection = self._connection
        theirs = self._in("session_id", session_ids).also("user_id = ?", user)
        self._traces |= self._values("trace_number", ENTRIES, theirs)
        brought = self._in("session_id", session_ids).within("entry_id", f"id FROM {ENTRIES}", theirs)
        said = brought.also("body NOT LIKE ?", _SYSTEM_MESSAGE)
        forks = self._values("session_id", SHARES, self._in("source_id", session_ids))
        self._blank(self._in("session_id", forks).within("digest", f"digest FROM {MESSAGES}", said))
        self._blank(said)
        self._blank_unused(session_ids, theirs)
        self._forget_agents(Where().within("id", f"id FROM {ENTRIES}", theirs))
        self._entries += deletion.delete_entries(connection, theirs.sql, theirs.values)
        named = self._in("id", session_ids | forks).also("user_id = ?", user)
        connection.run(
            f"UPDATE {SESSIONS} SET user_id = NULL, labels = NULL, label_set = NULL WHERE {named.sql}", named.values
        )
        described = self._in("id", session_ids | forks)  # it is not known who gave their metadata
        connection.run(f"UPDATE {SESSIONS} SET metadata = NULL WHERE {described.sql}", described.values)
        in_use = f"""SELECT 1 FROM {LABEL_SETS} WHERE label = value
            AND id IN (SELECT label_set FROM {ENTRIES} WHERE session_id = {FACETS}.session_id)"""
        self._delete(FACETS, self._in("session_id", session_ids).also(f"facet = 'label' AND NOT EXISTS ({in_use})"))
        if shared := sorted(session_ids - {""}):
            self._notes.append(f"What other users did in the same sessions, and its labels: {', '.join(shared[:10])}")

    def _blank_unused(self, session_ids: set[str], theirs: Where) -> None:
        """The messages that only the user's calls have, such as a system prompt that was written for the user."""
        rest = self._in("session_id", session_ids).also(f"NOT COALESCE({theirs.sql}, FALSE)", *theirs.values)
        in_use = ids_in(transcripts_of(self._connection, rest))
        stored = self._values("id", MESSAGES, self._in("session_id", session_ids).also("body IS NOT NULL"))
        self._blank(self._in("id", stored - in_use))

    def _blank(self, messages: Where) -> None:
        """Their rows stay, so that no later message gets the id that a transcript still has."""
        ids = self._values("id", MESSAGES, messages.also("body IS NOT NULL"))
        if ids:
            self._delete(TEXTS, self._in("message_id", ids))
            chosen = self._in("id", ids)
            self._messages += self._connection.run(
                f"UPDATE {MESSAGES} SET body = NULL, digest = NULL WHERE {chosen.sql}", chosen.values
            )

    def _forget_agents(self, agents: Where) -> None:
        self._delete(SIGNALS, Where().within("agent_id", f"id FROM {AGENTS}", agents))
        self._delete(AGENTS, agents)

    def _in(self, column: str, values: Collection[Any]) -> Where:
        return Where(f"{column} {self._connection.any_of}", (self._connection.listed(values),))

    def _not_in(self, column: str, values: Collection[Any]) -> Where:
        among = self._in(column, values)
        return Where(f"NOT ({among.sql})", among.values)

    def _rows(self, columns: str, table: str, where: Where) -> list[tuple[Any, ...]]:
        return self._connection.rows(f"SELECT {columns} FROM {table} WHERE {where.sql}", where.values)

    def _values(self, column: str, table: str, where: Where) -> set[Any]:
        return {value for (value,) in self._rows(f"DISTINCT {column}", table, where) if value is not None}

    def _count(self, table: str, where: Where) -> int:
        return int(self._rows("COUNT(*)", table, where)[0][0])

    def _delete(self, table: str, where: Where) -> None:
        self._connection.run(f"DELETE FROM {table} WHERE {where.sql}", where.values)
