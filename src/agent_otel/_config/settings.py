"""The table of settings, and its loader. The reference page is made from the same table."""

import dataclasses
import logging
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

from agent_otel._config import files, metric_settings, otlp
from agent_otel._config import parsers as types
from agent_otel._config.documents import read_mapping
from agent_otel._config.price_file import PriceFile, price_file
from agent_otel._model.limits import Limits
from agent_otel._model.operation import AuditMode
from agent_otel._runtime import log

T = TypeVar("T")
PREFIX = "OTEL_AGENT_"
OnProblem = Callable[[str], None]  # raises, or reports and lets the default apply


class Row(NamedTuple):
    """One setting: its name in code, its environment variable, its parser and its line of help."""

    name: str
    variable: str
    parse: Callable[[object], Any]
    default: object
    help: str
    secret: bool


def _row(
    default: object, parse: Callable[[object], object], help: str, variable: str = "", secret: bool = False
) -> Any:
    metadata = {"default": default, "parse": parse, "help": help, "variable": variable, "secret": secret}
    return dataclasses.field(default_factory=lambda: default, metadata=metadata, repr=not secret)


@dataclass(frozen=True, eq=False)
class Settings:
    """The value of every setting, from `load`. Each field declares its own default, parser and help."""

    enabled: bool = _row(True, types.boolean, "`false` turns off this package alone")
    metric_prefix: str = _row("mastra", types.metric_prefix, "The first word of each catalog metric's name")
    allowed_labels: tuple[str, ...] = _row((), types.strings, "Label keys to keep although they name an id")
    blocked_labels: tuple[str, ...] = _row((), types.strings, "More label keys to drop")
    max_label_values: int = _row(200, types.whole_number(2), "Distinct values of a label before the rest are `other`")
    metric_labels: tuple[str, ...] = _row(
        (),
        metric_settings.label_keys,
        "Keys of session labels that [metrics also carry](metrics.md#add-your-own-labels)",
    )
    duration_buckets: tuple[float, ...] | None = _row(
        None, metric_settings.bucket_bounds, "Bounds in milliseconds, in place of [the usual ones](metrics.md#buckets)"
    )
    prices: PriceFile | None = _row(None, price_file, "A YAML or JSON file of [prices and aliases](cost.md)")
    always_on: tuple[str, ...] = _row((), types.strings, "Globs on span or entity names whose traces are always kept")
    always_error: bool = _row(True, types.boolean, "Keep the traces of errors and refusals")
    always_above: Limits = _row(
        (), types.limits, "A run that passes one of these keeps its trace. The keys of `LIMITS`"
    )
    hold_max_spans: int = _row(20_000, types.whole_number(0), "Unsampled spans held in case their trace is kept")
    hold_max_bytes: int = _row(64 * 2**20, types.whole_number(0), "Their estimated size")
    hold_max_seconds: int = _row(7200, types.whole_number(1), "How long each is held")
    redact_keys: tuple[str, ...] = _row((), types.strings, "More keys whose values are masked")
    capture: tuple[str, ...] = _row(
        ("tool_arguments", "turn_input"),
        types.some_of("tool_arguments", "tool_results", "turn_input", "messages", "all"),
        "The content that is kept; also `tool_results` and [`messages`](frameworks.md#messages), or `all` or `none`",
    )
    export_content: bool | None = _row(
        None, types.boolean, "`true` exports what `CAPTURE` names; `false` strips prompts and results from every span"
    )
    error_messages: bool = _row(
        True, types.boolean, "`false` keeps exception text and stack traces out of every destination"
    )
    conventions: bool = _row(True, types.boolean, "Add [missing GenAI attributes](backends.md#agent-views) on export")
    queue_max_bytes: int = _row(64 * 2**20, types.whole_number(1024), "The estimated size of each destination's queue")
    shutdown_timeout: float = _row(
        5, types.positive_number, "Seconds that an exit waits, for all destinations together"
    )
    handle_sigterm: bool = _row(True, types.boolean, "Flush on SIGTERM, where the application has no handler")
    team_id: str | None = _row(None, types.string, "The `tenant` label, where `session()` names no team")
    project_id: str | None = _row(None, types.string, "The project, where `session()` names none")
    labels: Mapping[str, str] = _row({}, types.pairs, "Labels of every stored session, as `k=v,k=v`")
    correlation_id: str | None = _row(None, types.string, "Where `session()` gives none; otherwise the trace id")
    propagate: str = _row(
        "none",
        types.one_of("none", "send", "accept", "both"),
        "`send`, `accept` or `both`: the session [travels between services](web-services.md#across-services)",
    )

    log_level: str | None = _row(
        None, types.log_level, "Turns on the [JSON log](logs.md): `INFO`, `WARNING` or `ERROR`"
    )
    log_max_str_len: int = _row(512, types.whole_number(16), "The longest string in a line")
    log_max_items: int = _row(50, types.whole_number(1), "The most items of a list or a mapping in a line")
    audit: str | None = _row(None, types.database, "A file or a PostgreSQL URL for the [audit chain](audit.md)")
    audit_mode: AuditMode = _row("standard", types.audit_mode, "`off`, `standard` or `full`")
    audit_key: str | None = _row(None, types.path, "The file of the key that signs it")

    store: str | None = _row(None, types.database, "A file, a PostgreSQL URL, or `none`; see [the store](store.md)")
    store_retention_days: int | None = _row(
        None, types.whole_number(0), "30 for the default file, otherwise for ever, which 0 also means"
    )
    store_wal: bool = _row(True, types.boolean, "`false` for a file on a shared file system")
    store_pool_min: int = _row(2, types.whole_number(0), "PostgreSQL connections that are kept open")
    store_pool_max: int = _row(10, types.whole_number(1), "And the most")
    control: bool = _row(False, types.boolean, "Register agents and [take signals](control.md). Turns the store on")
    limits: Limits = _row((), types.limits, "[Limits on each run](limits.md), as `cost_usd=2,model_calls=50`")
    team_budgets: Mapping[str, float] = _row(
        {}, types.team_budgets, "Dollars a UTC day, as `acme=50,*=5`. Turns the store on"
    )
    limit_action: str = _row("stop", types.one_of("stop", "warn"), "`warn` records a limit, and raises nothing")
    cortex_url: str | None = _row(None, types.url, "Also send events to this AIngle Cortex")
    cortex_token: str | None = _row(None, types.token, "Its bearer token", secret=True)
    cortex_namespace: str | None = _row(None, types.string, "Its namespace; `agent-otel` if unset")
    config: str | None = _row(
        None, types.path, "The YAML file; by default `agent-otel/config.yaml` in your config folder"
    )

    service_name: str | None = _row(None, types.string, "The resource's `service.name`", "OTEL_SERVICE_NAME")
    endpoint: str | None = _row(None, otlp.endpoint, "Where traces and metrics go", "OTEL_EXPORTER_OTLP_ENDPOINT")
    protocol: str | None = _row(
        None, types.one_of("grpc", "http/protobuf"), "`grpc` or `http/protobuf`", "OTEL_EXPORTER_OTLP_PROTOCOL"
    )
    headers: Mapping[str, str] = _row({}, otlp.headers, "Sent with each export", "OTEL_EXPORTER_OTLP_HEADERS", True)
    insecure: bool | None = _row(None, types.boolean, "gRPC without TLS", "OTEL_EXPORTER_OTLP_INSECURE")

    # Where each value that is not a default came from.
    sources: Mapping[str, str] = dataclasses.field(default_factory=dict)
    # The settings for which a value was given that is not valid.
    invalid: frozenset[str] = frozenset()


TABLE = {
    field.name: Row(
        field.name,
        field.metadata["variable"] or PREFIX + field.name.upper(),
        field.metadata["parse"],
        field.metadata["default"],
        field.metadata["help"],
        field.metadata["secret"],
    )
    for field in dataclasses.fields(Settings)
    if field.metadata
}


def raise_problem(problem: str) -> None:
    raise ValueError(problem) from None


def log_problem(problem: str) -> None:
    if log.once.is_first(problem):
        log.say(logging.ERROR, _with_consequence(problem, "The default applies."))


def _with_consequence(problem: str, consequence: str) -> str:
    """A problem that ends in a full stop has said what follows from it."""
    if problem.endswith("."):
        return problem
    return f"{problem}{'' if problem.endswith('?') else '.'} {consequence}"


def load(arguments: Mapping[str, object] | None = None, on_problem: OnProblem = log_problem) -> Settings:
    """Read the settings: an argument first, then the environment, the YAML file and the default."""
    arguments = arguments or {}
    for name in arguments.keys() - TABLE.keys():
        raise TypeError(f"configure() has no setting {name!r}{types.suggestion(name, TABLE)}")
    path, from_file = _read_file(arguments.get("config"), on_problem)
    values: dict[str, Any] = {}
    sources: dict[str, str] = {}
    invalid: set[str] = set()
    for row in TABLE.values():
        candidates = (
            ("argument", row.name, arguments.get(row.name)),
            ("environment", row.variable, variable_text(row.variable)),
            ("file", f"{path}: {row.name}", from_file.get(row.name)),
        )
        for source, spelling, raw in candidates:
            if raw is None or (row.name in values and row.name != "labels"):
                continue
            try:
                if source == "file":
                    value = _parse_from_file(row, raw, path)
                else:
                    value = row.parse(raw)
            except ValueError as error:
                may_hold_secret = (
                    row.secret
                    or row.parse in (types.url, otlp.endpoint, types.database, types.path)
                    or not isinstance(raw, str | int | os.PathLike)
                )
                if not may_hold_secret:
                    spelling += f"={str(raw)!r}"
                problem = f"{spelling} is not valid: {error}"
                if isinstance(error, types.PartlyValid) and on_problem is log_problem:
                    problem = _with_consequence(problem, "The rest of it applies.")
                on_problem(problem)
                invalid.add(row.name)
                if not isinstance(error, types.PartlyValid):
                    continue
                value = error.usable
            # Only labels come here twice. They merge, and there the file wins.
            if row.name in values and source == "file":
                value = {**values[row.name], **value}
            elif row.name in values:
                value = {**value, **values[row.name]}
            values[row.name] = value
            sources[row.name] = ", ".join(filter(None, (sources.get(row.name), source)))
    return Settings(**values, sources=sources, invalid=frozenset(invalid))


def _read_file(argument: object, on_problem: OnProblem) -> tuple[str, dict[str, Any]]:
    named = argument or variable_text(TABLE["config"].variable)
    path = files.default_config()
    try:
        if named:
            path = types.path(named)
    except ValueError as error:
        on_problem(f"{TABLE['config'].variable} is not valid: {error}")
        return path, {}
    if not named and not os.path.exists(path):
        return path, {}
    try:
        document = read_mapping(path)
    except ValueError as error:
        on_problem(f"{TABLE['config'].variable}={path!r} is not valid: {error}")
        return path, {}
    known = TABLE.keys() - {"config"}
    for key in sorted(document.keys() - known):
        nearest = types.suggestion(key.lower().removeprefix(PREFIX.lower()), known)
        on_problem(f"{path}: {key[:80]!r} is no setting{nearest}")
    return path, {key: value for key, value in document.items() if key in known}


def _parse_from_file(row: Row, raw: object, file: str) -> Any:
    """A relative path in the file starts from the file's folder."""
    folder = os.path.dirname(file)
    if row.parse is types.database:
        return types.database(raw, folder)
    if row.parse in (types.path, price_file):
        return row.parse(types.path(raw, folder))
    return row.parse(raw)


def variable_text(name: str) -> str | None:
    """An environment variable's value, without the spaces and quotes around it. None if that leaves nothing."""
    return types.unquoted(os.environ.get(name, "")) or None


def standard_variable(name: str, parse: Callable[[object], T], on_problem: OnProblem) -> T | None:
    """Parse one of OTel's own variables. A problem never quotes its value, which may hold a key."""
    if (raw := variable_text(name)) is None:
        return None
    try:
        return parse(raw)
    except ValueError as error:
        on_problem(f"{name} is not valid: {error}")
        return None


def unknown_variables() -> list[str]:
    """The variables with our prefix that are no setting.

    They need not be mistakes: Kubernetes gives that prefix to a service named otel-agent.
    """
    known = {row.variable for row in TABLE.values()}
    return sorted(name for name in os.environ if name.upper().startswith(PREFIX) and name not in known)


def misspelt_variables() -> list[str]:
    """A message for each unknown variable whose name is close to a setting's."""
    ours = [row.variable.removeprefix(PREFIX) for row in TABLE.values() if row.variable.startswith(PREFIX)]
    return [
        f"{name} is no setting; did you mean {PREFIX}{nearest}?"
        for name in unknown_variables()
        if (nearest := types.nearest(name.upper().removeprefix(PREFIX), ours, 0.75))
    ]


def is_enabled() -> bool:
    """Whether this package is turned on. A bad value or file counts as on, and is left for `load` to report."""
    raw = variable_text(TABLE["enabled"].variable)
    if raw is None:
        raw = _read_file(None, lambda _problem: None)[1].get("enabled")
    try:
        return raw is None or types.boolean(raw)
    except ValueError:
        return True


def sdk_is_disabled() -> bool:
    return (variable_text("OTEL_SDK_DISABLED") or "").lower() == "true"
