"""Tools with which an agent asks about past runs. They read the store that the settings name.

Replies are bounded, so that none floods a context window. Their text is stored data, not instructions.
"""

import dataclasses
from typing import Any, Literal, Unpack

from agent_otel._analysis import capture_advice, changes
from agent_otel._store.filters import Filters
from agent_otel._store.query import MAX_LIMIT
from agent_otel._store.reader import open_existing, open_store
from agent_otel._store.records import SearchHit
from agent_otel._tools import replies, run_pages
from agent_otel._tools.replies import MAX_REPLY_LENGTH, bounded_limit, checked_offset, short_json, size_of
from agent_otel._tools.signatures import with_filters


@with_filters
def trace_runs(
    sort: Literal["time", "cost", "duration", "score"] = "time",
    reverse: bool = False,
    scorer: str | None = None,
    limit: int = 10,
    offset: int = 0,
    **filters: Unpack[Filters],
) -> dict[str, Any]:
    """List runs, one for each trace: the latest first, or the dearest, the longest or the lowest scored.

    `scorer` names the score to sort by. Pass a reply's `next_offset` as `offset` for more. trace_run reads one.
    """
    limit = bounded_limit(limit)
    with open_store(read_only=True) as store:
        found = store.list_runs(
            sort=sort, reverse=reverse, scorer=scorer, limit=limit + 1, offset=checked_offset(offset), **filters
        )
    return replies.page("runs", found, limit, offset)


def trace_run(trace_id: str, offset: int = 0, messages: bool = True) -> dict[str, Any]:
    """Read one run, by its trace id or the start of it. The first page has its totals, output, failures and scores.

    `items` is its tree, parents first. Each operation is followed by its events and by those of its messages that no
    earlier call had. An item that `continues` holds more of a long value of the item before it. Pass a reply's
    `next_offset` as `offset` for the next page, or a failure's `offset` to go to it.
    """
    with open_store(read_only=True) as store:
        detail = store.get_run(trace_id, limit=MAX_LIMIT, messages=messages)
    return run_pages.page_of(detail, checked_offset(offset), messages)


@with_filters
def trace_search(text: str, limit: int = 20, offset: int = 0, **filters: Unpack[Filters]) -> dict[str, Any]:
    """Find runs and sessions by an id, or by words in their inputs, messages, arguments, results, errors and comments.

    One text must have all the words. `"two words"` must stand together, and `refun*` is the start of a word.
    Pass a reply's `next_offset` as `offset` for more.
    """
    limit = bounded_limit(limit)
    with open_store(read_only=True) as store:
        found = store.search(text, limit=limit + 1, offset=checked_offset(offset), **filters)
    reply = replies.page("hits", list(map(_flat, found)), limit, offset)
    if not found and not offset:
        reply["note"] = capture_advice.FOR_SEARCH
    return reply


def _flat(hit: SearchHit) -> dict[str, Any]:
    own = {field.name: getattr(hit, field.name) for field in dataclasses.fields(hit) if field.name != "run"}
    if hit.run is None:
        return own
    return own | {"run_name": hit.run.name, "run_status": hit.run.status, "team": hit.run.team, "user": hit.run.user}


@with_filters
def trace_errors(limit: int = 20, offset: int = 0, **filters: Unpack[Filters]) -> dict[str, Any]:
    """List groups of like errors, the most frequent first, each with a sample and the trace id of its latest run.

    An error counts once, where it arose. Pass a reply's `next_offset` as `offset` for more.
    """
    limit = bounded_limit(limit)
    with open_store(read_only=True) as store:
        found = store.find_errors(limit=checked_offset(offset) + limit + 1, **filters)[offset:]
    return replies.page("errors", found, limit, offset)


@with_filters
def trace_cost(by: str = "model", limit: int = 20, offset: int = 0, **filters: Unpack[Filters]) -> dict[str, Any]:
    """Sum tokens and cost in dollars, in all and by group. A cost leaves out unpriced and unmetered requests.

    `by` is one or more of model, team, project, agent, session, user, service, release, profile, label:KEY, day, week
    and month, with commas between them. Pass a reply's `next_offset` as `offset` for more groups.
    """
    with open_store(read_only=True) as store:
        summary = store.get_cost_summary(by, **filters)
    total = short_json(dataclasses.replace(summary, groups=()))
    del total["groups"]
    groups = summary.groups[checked_offset(offset) :]
    room = MAX_REPLY_LENGTH - size_of(total)
    return {"total": total} | replies.page("groups", groups, bounded_limit(limit), offset, room)


@with_filters
def trace_compare(by: str, baseline: str | None = None, **filters: Unpack[Filters]) -> dict[str, Any]:
    """Compare runs side by side, to see whether things got worse: error rate, duration, cost and mean scores.

    `by` is one key of trace_cost, such as release or label:prompt. The oldest side comes first. `changes` reads each
    against the one before it, or against the side named by `baseline`. If the reply is truncated it has the latest.
    """
    with open_store(read_only=True) as store:
        found = store.compare(by, **filters)
    groups = replies.latest("groups", found, MAX_REPLY_LENGTH // 2)
    read = replies.latest("changes", changes.changes(found, baseline), MAX_REPLY_LENGTH // 2 - size_of(changes.METHOD))
    return groups | read | {"method": changes.METHOD, "truncated": groups["truncated"] or read["truncated"]}


@with_filters
def trace_query(
    agent: str | None = None,
    type: str | None = None,
    session: str | None = None,
    status: str | None = None,
    since: str | None = None,
    until: str | None = None,
    limit: int = 20,
    **filters: Any,
) -> dict[str, Any]:
    """List the latest events, up to 50, such as tool calls, model calls, decisions and errors."""
    limit = bounded_limit(limit)
    with open_store(read_only=True) as store:
        found = store.events(
            agent=agent, type=type, session=session, status=status, since=since, until=until, limit=limit + 1, **filters
        )
    reply = replies.latest("events", found[-limit:])
    return reply | {"truncated": reply["truncated"] or len(found) > limit}


def trace_explain(event_id: str) -> dict[str, Any]:
    """Why an event happened: its chain of causes, from the first to the event itself, and the decisions on it.

    A trace id stands for its run's last error.
    """
    with open_store(read_only=True) as store:
        found = store.explain(event_id)
    chain = replies.latest("chain", found.chain, MAX_REPLY_LENGTH // 2)
    decisions = replies.latest("decisions", found.decisions, MAX_REPLY_LENGTH // 2)
    return chain | decisions | {"truncated": chain["truncated"] or decisions["truncated"]}


@with_filters
def trace_stats(
    agent: str | None = None, since: str | None = None, until: str | None = None, **filters: Any
) -> dict[str, Any]:
    """Counts of events and average durations for each agent, the busiest last."""
    with open_store(read_only=True) as store:
        return replies.latest("agents", store.aggregate_stats(agent=agent, since=since, until=until, **filters)[::-1])


def trace_session_fork(session: str, at: str | None = None) -> dict[str, Any]:
    """Make a new session that shares this one's history up to a time or an event's id, by default now."""
    with open_existing() as store:
        return {"session": short_json(store.fork_session(session, at))}


def trace_session_rewind(session: str, to: str) -> dict[str, Any]:
    """Hide what a session did after a time or an event's id. Nothing is deleted, and a rewind to `now` undoes it."""
    with open_existing() as store:
        return {"session": short_json(store.rewind_session(session, to))}
