"""Finds runs and sessions by their ids, or by their text in the database's full-text index."""

import json
import re
from collections.abc import Iterator
from typing import NamedTuple

from agent_otel._model.times import from_micros
from agent_otel._model.values import as_text, encodable
from agent_otel._store import entries, runs, texts
from agent_otel._store.entry import SCORE_TYPES
from agent_otel._store.filters import Active, Where, where_on_sessions
from agent_otel._store.query import Query
from agent_otel._store.records import SearchHit
from agent_otel._store.tables import ENTRIES, MESSAGES, MIXED_BITS, RUNS, SESSIONS, TEXT_INDEX, TEXTS

MAX_QUERY_LENGTH = 1000
_INDEXED_SINCE = 3  # the format
_TERM = re.compile(r'"([^"]*)"(\*?)|(\S+)')
_SHORTEST_ID = 8  # fewer digits of an id would match by chance
_FIRST_PAGE = 200
_FEW_RUNS = 2000
_OWN_ENTRY = f"FROM {ENTRIES} WHERE {ENTRIES}.start_us = texts.start_us AND {ENTRIES}.id = texts.entry_id"
_OF_NO_RUN = dict.fromkeys(("trace_id", "trace_number", "kind", "parent_id"))
_BEFORE = 60
_SNIPPET_LENGTH = 200


class _Term(NamedTuple):
    """Words that must stand together. The last may be only the start of one."""

    words: list[str]
    is_prefix: bool


class _Place(NamedTuple):
    """An entry, or one of the messages that it brought."""

    start_us: int
    entry_id: str
    message_id: int
    trace_number: int | None


def search(query: Query, text: str, active: Active, limit: int, offset: int) -> list[SearchHit]:
    if len(text) > MAX_QUERY_LENGTH:
        raise ValueError(f"the text to find has {len(text):,} characters, and the most is {MAX_QUERY_LENGTH:,}")
    text = encodable(text).strip()
    terms = _terms(text)
    if not text:
        raise ValueError("there is no text to find")
    named = list(_named(query, text, active))
    seen = {row.trace_number or row.session_id for row in named}
    places: list[_Place | entries.Row] = [*named]
    if terms and len(places) < offset + limit:
        for key, match in _matches(query, terms, active):
            if key not in seen:
                seen.add(key)
                places.append(match)
                if len(places) >= offset + limit:
                    break
    places = places[offset : offset + limit]
    found = runs.runs_with_numbers(query, [place.trace_number for place in places if place.trace_number])
    by_trace = {run.trace_id: run for run in found}
    hits = []
    for place in places:
        if isinstance(place, _Place):
            (row,) = query.select(Where("start_us = ? AND id = ?", place[:2]), "id", 1)
            found_in, snippet = _snippet(query, row, place.message_id, terms)
        else:
            row = place
            found_in, snippet = "id", text
        hit = SearchHit(
            trace_id=row.trace_id,
            session_id=row.session_id or None,
            operation_id=row.id if row.kind else row.parent_id,
            found_in=found_in,
            snippet=snippet,
            timestamp=from_micros(row.start_us),
            run=by_trace.get(row.trace_id),
        )
        hits.append(hit)
    return hits


def _terms(text: str) -> list[_Term]:
    terms = (
        _Term(texts.words_of(quoted or bare).split(), bool(star) or bare.endswith("*"))
        for quoted, star, bare in _TERM.findall(text)
    )
    return [term for term in terms if term.words]


def _named(query: Query, text: str, active: Active) -> Iterator[entries.Row]:
    """The session, run or entry that has this id, or one that starts so, and each session of the user that does."""
    connection = query.connection
    is_long = len(text) >= _SHORTEST_ID
    stored = query.row_builder.stored_id(text)
    started = [key for key in query.sessions_starting(text) if is_long or key in (stored, text)]
    named = Where(f"(id {connection.any_of} OR user_id = ?)", (connection.listed(started), stored))
    if connection.rows(f"SELECT 1 FROM {SESSIONS} WHERE {named.sql} LIMIT 1", named.values):  # filters take longer
        wanted = where_on_sessions(query.database, active).also(named.sql, *named.values)
        sql = f"SELECT id, start_us FROM {SESSIONS} WHERE {wanted.sql} ORDER BY last_us DESC LIMIT {_FIRST_PAGE}"
        for session_id, start_us in connection.rows(sql, wanted.values):
            yield entries.Row(session_id=session_id, start_us=start_us, **_OF_NO_RUN)
    if not is_long:
        return
    for number in map(query.trace_number, query.traces_starting(text)):
        matching = query.on_runs(active).also("trace_number = ?", number)
        for (root_id,) in connection.rows(f"SELECT root_id FROM {RUNS} WHERE {matching.sql}", matching.values):
            yield from query.select(Where("trace_number = ? AND id = ?", (number, root_id)), "start_us", 1)
    for start_us, entry_id in query.entries_starting(text):
        if entry_id not in started:  # a session with no name has its first run's id, or its turn's
            yield from query.select(
                query.on_entries(active).also("start_us = ? AND id = ?", start_us, entry_id), "id", 1
            )


def _matches(query: Query, terms: list[_Term], active: Active) -> Iterator[tuple[int | str, _Place]]:
    """Each text that has all the terms, with its run or else its session. The last to be written comes first."""
    source, key, match = _matching(query, terms)
    where = _narrowed(query, match, key, active)
    before = 2**63 - 1
    page = _FIRST_PAGE
    while True:
        rows = query.connection.rows(
            f"""SELECT {key}, start_us, entry_id, message_id, trace_number,
                CASE WHEN trace_number IS NULL THEN (SELECT session_id {_OWN_ENTRY}) END
            FROM {source} WHERE {where.sql} AND {key} <= ? ORDER BY {key} DESC LIMIT ?""",
            (*where.values, before, page),
        )
        for _, *place, session_id in rows:
            yield place[-1] or session_id or place[1], _Place(*place)
        if len(rows) < page:
            return
        before = rows[-1][0]
        page *= 4


def _narrowed(query: Query, match: Where, key: str, active: Active) -> Where:
    """A text passes the filters with its run. One that has no run passes them with its entry."""
    connection = query.connection
    of_runs = query.on_runs(active)
    of_entries = query.on_entries(active)
    in_run = Where(
        f"EXISTS (SELECT 1 FROM {RUNS} WHERE {RUNS}.trace_number = texts.trace_number AND {of_runs.sql})",
        of_runs.values,
    )
    if active:
        mixed = dict(connection.rows(f"SELECT trace_number, mixed FROM {RUNS} WHERE {of_runs.sql}", of_runs.values))
        in_run = Where(f"trace_number {connection.any_of}", (connection.listed(mixed),))
        if len(mixed) <= _FEW_RUNS:  # so that each other text with a common word need not be read
            own_entries = f"SELECT start_us, id FROM {ENTRIES} WHERE {in_run.sql}"
            theirs = f"SELECT id FROM {TEXTS} WHERE (start_us, entry_id) IN ({own_entries})"
            ids = connection.rows(
                f"{theirs} UNION ALL SELECT id FROM {TEXTS} WHERE trace_number IS NULL", in_run.values
            )
            match = match.also(f"{key} + 0 {connection.any_of}", connection.listed([row[0] for row in ids]))
        match = _without_others_parts(query, match, mixed, active)
    outside_runs = f"EXISTS (SELECT 1 {_OWN_ENTRY} AND {of_entries.sql})"
    return match.also(
        f"CASE WHEN trace_number IS NULL THEN {outside_runs} ELSE {in_run.sql} END", *of_entries.values, *in_run.values
    )


def _without_others_parts(query: Query, match: Where, mixed: dict[int, int], active: Active) -> Where:
    """Where one run served several teams or users, a search among one's texts must not find another's."""
    for name, column in (("team", "team"), ("user", "user_id")):
        if name in active and (shared := [key for key, bits in mixed.items() if bits & MIXED_BITS[column]]):
            is_others = f"trace_number {query.connection.any_of} AND EXISTS (SELECT 1 {_OWN_ENTRY} AND {column} <> ?)"
            match = match.also(
                f"(trace_number IS NULL OR NOT ({is_others}))", query.connection.listed(shared), active[name]
            )
    return match


def _matching(query: Query, terms: list[_Term]) -> tuple[str, str, Where]:
    """The source of the texts, the key that orders them, and the condition. The terms hold only letters and digits."""
    source = f"{TEXTS} AS texts"
    if query.connection.format < _INDEXED_SINCE:
        where = Where()
        for term in terms:
            where = where.also("words LIKE ?", f"%{'%'.join(term.words)}%")
        return source, "texts.id", where
    if query.database.is_postgres:
        phrases = (" <-> ".join(f"'{word}'" for word in term.words) + ":*" * term.is_prefix for term in terms)
        return source, "texts.id", Where("lexemes @@ to_tsquery('simple', ?)", (" & ".join(phrases),))
    phrases = (f'"{" ".join(term.words)}"' + "*" * term.is_prefix for term in terms)
    source = f"{TEXT_INDEX} CROSS JOIN {source} ON texts.id = {TEXT_INDEX}.rowid"
    return source, f"{TEXT_INDEX}.rowid", Where(f"{TEXT_INDEX} MATCH ?", (" ".join(phrases),))


def _snippet(query: Query, row: entries.Row, message_id: int, terms: list[_Term]) -> tuple[str, str]:
    """Where the first term is, and the text around it."""
    fields = _fields(query, row, message_id)
    term = re.compile(r"[\W_]*".join(map(re.escape, terms[0].words)), re.IGNORECASE)
    wanted = " ".join(terms[0].words)
    found_in = next((name for name, text in fields.items() if wanted in " ".join(texts.words_of(text).split())), None)
    found_in = found_in or next(iter(fields), row.type)
    text = " ".join(fields.get(found_in, "")[: texts.MAX_SEARCHED_LENGTH].split())
    start = max(match.start() - _BEFORE, 0) if (match := term.search(text)) else 0
    end = start + _SNIPPET_LENGTH
    return found_in, f"{'…' * (start > 0)}{text[start:end]}{'…' * (end < len(text))}"


def _fields(query: Query, row: entries.Row, message_id: int) -> dict[str, str]:
    """The texts that were indexed, by what a hit calls them."""
    if message_id != texts.NO_MESSAGE:
        ((body,),) = query.connection.rows(f"SELECT body FROM {MESSAGES} WHERE id = ?", (message_id,))
        return {"message": texts.text_of_message(json.loads(body))}
    if row.type == "error":
        return {"error": ": ".join(filter(None, (row.error_type, row.error_message)))}
    given = entries.parsed(row.input)
    if row.type in SCORE_TYPES:
        said = (given.get(key) for key in ("value", "label", "comment"))
        return {"comment": f"{row.name}: {' '.join(as_text(it) for it in said if it is not None)}"}
    if row.kind is None and row.type != "turn":
        return {row.type: f"{row.name} {as_text(given) if given else ''}"}
    fields = {"input" if row.type == "turn" else "arguments": given, "result": entries.parsed(row.output)}
    return {name: as_text(value) for name, value in fields.items() if value is not None}
