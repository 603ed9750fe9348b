"""The tables that make queries on runs and cost fast: a row for each trace, and its tokens in sums.

They are always worked out afresh from the entries, never added to. So they cannot disagree with the entries, whatever
is written twice, late or by another process.
"""

from agent_otel._db.database import Connection
from agent_otel._store.tables import (
    CONTEXT_COLUMNS,
    DAY_US,
    ENTRIES,
    MIXED_BITS,
    PERIOD_US,
    PURCHASES,
    RUNS,
    USAGE,
    USAGE_COLUMNS,
)
from agent_otel._store.traces import Traces

PRICE_COLUMNS = ("model", "response_model", "provider", "server_address", "service_tier", "cost_basis")
# A longer prompt may have a higher price, so it is summed with no other. No tier of the price list starts sooner.
LONGEST_SUMMED_PROMPT = 32_000
_FILTER_COLUMNS = ("trace_number", *CONTEXT_COLUMNS, "agent", "type", "status", "process_id", "hidden_us")
_MAY_BE_NAMED_WITHIN = ("team", "project", "profile", "label_set", "user_id")  # by a `session()` inside the root
_COMMA = "\x1f"  # stands for one within a name, in a list of names
_RANK = 10**17  # more than any time


def _sortable(rank: str, time_us: str, text: str) -> str:
    """SQL for a text that sorts by a rank from 1 to 9, then by a time. Its 18 digits are followed by `text`."""
    return f"CAST(({rank}) * {_RANK} + {time_us} AS TEXT) || {text}"


def select_runs(connection: Connection, condition: str) -> str:
    """SQL for the rows of the runs.

    A trace may have several roots, in one process or in many. The first gives the run its name: one that no other
    process called, and an agent or a workflow, if there is such a one. The run has failed if such a root has. Otherwise
    it ends as its last root did. Its status is NULL while a root is open, or has not been stored yet.
    """
    is_top = "caller_id IS NULL AND type = 'run'"
    root_rank = f"CASE WHEN parent_id IS NOT NULL THEN 4 WHEN {is_top} THEN 1 WHEN caller_id IS NULL THEN 2 ELSE 3 END"
    end_rank = f"CASE WHEN status IS NULL THEN 3 WHEN {is_top} AND status = 'error' THEN 2 ELSE 1 END"
    ending = _sortable(end_rank, "COALESCE(end_us, start_us)", "COALESCE(status, process_id)")
    model = f"REPLACE(model, ',', '{_COMMA}')"
    models = f"string_agg(DISTINCT {model}, ',')" if connection.is_postgres else f"group_concat(DISTINCT {model})"
    own = {column: f"root.{column}" for column in CONTEXT_COLUMNS}
    own |= {column: f"COALESCE(root.{column}, least_{column})" for column in _MAY_BE_NAMED_WITHIN}
    extremes = (f"MIN({column}) AS least_{column}, MAX({column}) AS most_{column}" for column in MIXED_BITS)
    mixed = (
        f"CASE WHEN most_{column} IS NULL OR (least_{column} = most_{column} AND most_{column} = {own[column]}) "
        f"THEN 0 ELSE {bit} END"
        for column, bit in MIXED_BITS.items()
    )
    return f"""SELECT whole.trace_number, root.trace_id, root.id AS root_id, root.kind, root.name, root.agent,
            root.turn_id, root.hidden_us, {", ".join(f"{value} AS {column}" for column, value in own.items())},
            whole.start_us, whole.end_us,
            CASE WHEN ending < '3' THEN substr(ending, 19) END AS status,
            CASE WHEN ending < '3' THEN root.process_id
                ELSE COALESCE(substr(ending, 19), root.process_id) END AS process_id,
            operations, {" + ".join(mixed)} AS mixed, has_parts, models, has_model_calls, has_tool_calls
        FROM (
            SELECT trace_number, MIN(start_us) AS start_us, MAX(end_us) AS end_us, COUNT(*) AS operations,
                {", ".join(extremes)},
                MIN({_sortable(root_rank, "start_us", "id")}) AS beginning,
                MAX(CASE WHEN parent_id IS NULL THEN {ending} END) AS ending,
                CASE WHEN COUNT(remote_parent_id) > 0
                    AND (COUNT(*) - COUNT(parent_id) > 1 OR MIN(process_id) <> MAX(process_id))
                    THEN 1 ELSE 0 END AS has_parts,
                {models} AS models, MAX(CASE WHEN type = 'llm_call' THEN 1 ELSE 0 END) AS has_model_calls,
                MAX(CASE WHEN type = 'tool_call' THEN 1 ELSE 0 END) AS has_tool_calls
            FROM {ENTRIES} WHERE {condition} AND kind IS NOT NULL GROUP BY trace_number
        ) AS whole
        JOIN {ENTRIES} AS root
            ON root.start_us = CAST(substr(beginning, 2, 17) AS BIGINT) AND root.id = substr(beginning, 19)
            AND root.trace_number = whole.trace_number"""


def listed_model(name: str) -> str:
    """A name as a run's `models` has it, between commas."""
    return name.replace(",", _COMMA)


def models_in(listed: str) -> list[str]:
    """The names in a run's `models`."""
    return [name.replace(_COMMA, ",") for name in listed.split(",")]


def select_usage(condition: str) -> str:
    """SQL for the sums of the calls that no filter and no price tells apart. Each starts when its period does."""
    prices = ", ".join(PRICE_COLUMNS)
    filters = ", ".join(_FILTER_COLUMNS)
    return f"""SELECT {prices}, start_us / {PERIOD_US} * {PERIOD_US} AS start_us, MAX(input_tokens) AS longest_prompt,
            COUNT(*) AS requests, COUNT(reported_cost) AS reports, SUM(reported_cost) AS reported_cost,
            {", ".join(f"SUM({column}) AS {column}" for column in USAGE_COLUMNS)}, {filters}
        FROM {ENTRIES} WHERE {condition} AND usage_day IS NOT NULL
        GROUP BY {ENTRIES}.start_us / {PERIOD_US}, {filters}, {prices},
            CASE WHEN input_tokens > {LONGEST_SUMMED_PROMPT} THEN id END"""


# The calls one by one, with the columns of the sums.
CALLS = f"""(SELECT *, input_tokens AS longest_prompt, 1 AS requests,
    CASE WHEN reported_cost IS NULL THEN 0 ELSE 1 END AS reports FROM {ENTRIES} WHERE usage_day IS NOT NULL) AS calls"""


def select_purchases(source: str) -> str:
    """SQL for each way in which the calls or sums of `source` are priced, with each day on which they are."""
    return f"SELECT DISTINCT {', '.join(PRICE_COLUMNS)}, start_us / {DAY_US} AS day FROM {source}"


def fill(connection: Connection) -> None:
    runs = select_runs(connection, "trace_number IS NOT NULL")
    connection.run(f"INSERT INTO {RUNS} {runs}")
    connection.run(f"INSERT INTO {USAGE} {select_usage('1 = 1')}")
    connection.run(f"INSERT INTO {PURCHASES} {select_purchases(USAGE)}")


def refresh(connection: Connection, traces: Traces) -> None:
    """Work both out again, for traces whose entries have changed in any way."""
    connection.lock_traces(traces)
    refresh_runs(connection, traces)
    refresh_usage(connection, traces, 0)


def refresh_runs(connection: Connection, traces: Traces) -> None:
    if traces:
        chosen = f"trace_number {connection.any_of}"
        values = (connection.listed(traces.values()),)
        connection.run(f"DELETE FROM {RUNS} WHERE {chosen}", values)
        connection.run(f"INSERT INTO {RUNS} {select_runs(connection, chosen)}", values)


def refresh_usage(connection: Connection, traces: Traces, since_us: int) -> None:
    """Only from the period of `since_us` on, so that a run of many hours costs no more than a short one."""
    if traces:
        chosen = f"trace_number {connection.any_of} AND start_us >= ?"
        values = (connection.listed(traces.values()), since_us - since_us % PERIOD_US)
        connection.run(f"DELETE FROM {USAGE} WHERE {chosen}", values)
        connection.run(f"INSERT INTO {USAGE} {select_usage(chosen)}", values)
        connection.run(
            f"""INSERT INTO {PURCHASES} {select_purchases(USAGE)} WHERE {chosen}
            EXCEPT SELECT * FROM {PURCHASES} WHERE day >= ?""",
            (*values, since_us // DAY_US),
        )
