"""What a program started in this environment would do, and what is wrong with that."""

import contextlib
import dataclasses
import os
import re
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from urllib.parse import urlsplit

from agent_otel._audit.chain import chain_at
from agent_otel._audit.records import AuditError, NoChainError
from agent_otel._config import extras, settings
from agent_otel._config.parsers import is_postgres_url
from agent_otel._db.database import EmptyError, StoreError
from agent_otel._delivery.failures import Failure, Unsupported
from agent_otel._distro import content_switches, installed, libraries, skew, trial
from agent_otel._distro.exporters import Exporters
from agent_otel._distro.installed import Instrumentor
from agent_otel._distro.observers import ObserverBuilder
from agent_otel._distro.providers import Providers
from agent_otel._export.destinations import GRPC, HTTP, OtlpTarget
from agent_otel._export.otlp.transport import transport_for
from agent_otel._model.protocols import names_messages
from agent_otel._redaction.redactor import Redactor
from agent_otel._redaction.shapes import MASK

_PROBE_SECONDS = 3
_MAX_TRIALS_AT_ONCE = 4  # each may import a framework of several hundred megabytes
_CLASSIC_HONEYCOMB_KEY = re.compile(r"[0-9a-f]{32}|hc[a-z]ic_[0-9a-z]{58}")


@dataclass
class SettingValue:
    """A setting's value, redacted for display, and where it came from."""

    name: str
    value: str | None
    source: str


@dataclass
class Route:
    """Where one signal goes, and how that destination answered. `answers` is None if that is not known."""

    signal: str
    exporter: str
    protocol: str | None = None
    url: str | None = None
    answers: bool | None = None
    answer: str | None = None


@dataclass
class Report:
    """All that `diagnose` found.

    A fault needs mending. A warning may cost data, but may be meant. A note is only for information.
    """

    settings: list[SettingValue] = field(default_factory=list)
    destinations: list[Route] = field(default_factory=list)
    sampler: str = ""
    instrumentors: list[str] = field(default_factory=list)
    uninstrumented: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)


def diagnose() -> Report:
    report = Report()
    if extras.has_module("opentelemetry.instrumentation.distro") and settings.is_enabled():
        from agent_otel._distro.entry_points import AgentDistro

        given = set(os.environ)
        AgentDistro().configure()
        if added := sorted(os.environ.keys() - given):
            report.notes.append(f"another distro sets defaults for {', '.join(added)}")
    chosen = settings.load(on_problem=report.faults.append)
    report.settings = list(_setting_values(chosen))
    report.faults += _setup_faults(chosen)
    if unknown := settings.unknown_variables():
        report.notes.append(f"these are no settings of ours, and are ignored: {', '.join(unknown)}")
    report.sampler = Providers(chosen, report.faults.append, {}).sampler.get_description()
    if os.environ.get("OTEL_CONFIG_FILE"):
        report.notes.append("OTEL_CONFIG_FILE chooses the sampler and the exporters, so they were not checked")
    else:
        _add_destinations(report, Exporters(chosen, report.faults.append))
    _add_store(
        report,
        chosen,
        exports=any(route.exporter != "none" for route in report.destinations) or not report.destinations,
    )
    if extras.has_module("opentelemetry.instrumentation.dependencies"):
        _add_instrumentors(report)
    if mismatch := skew.version_skew():
        report.warnings.append(mismatch)
    redact = Redactor(chosen.redact_keys).text
    report.faults = list(dict.fromkeys(map(redact, report.faults)))
    return report


def _add_instrumentors(report: Report) -> None:
    found = sorted(installed.instrumentors(), key=lambda it: (it.name, it.package))
    wanted = [it for it in found if it.has_library]
    enabled = [it for it in wanted if not it.is_disabled]
    with ThreadPoolExecutor(min(os.cpu_count() or 1, _MAX_TRIALS_AT_ONCE)) as pool:
        faults = list(pool.map(_fault_of, enabled))
    failing = [it for it, fault in zip(enabled, faults, strict=True) if fault]
    report.faults += filter(None, faults)
    if disabled := [it.name for it in wanted if it.is_disabled]:
        report.warnings.append(
            f"{installed.DISABLED} turns off {', '.join(dict.fromkeys(disabled))}: "
            "take an instrumentor out of it to record its library"
        )
    for it in found:
        if it.is_disabled:
            report.instrumentors.append(f"{it.name} (disabled)")
        elif not it.has_library:
            report.instrumentors.append(f"{it.name} (its library is not installed)")
        elif any(it is other for other in failing):
            report.instrumentors.append(f"{it.name} (fails)")
        else:
            report.instrumentors.append(it.name)
    working = [it for it, fault in zip(enabled, faults, strict=True) if not fault]
    _add_libraries(report, wanted, working)


def _fault_of(instrumentor: Instrumentor) -> str | None:
    return instrumentor.refusal() or trial.fault_of(instrumentor)


def _add_libraries(report: Report, wanted: list[Instrumentor], working: list[Instrumentor]) -> None:
    """Only notes: a library may be installed as another's dependency, and a switch in code cannot be seen."""
    present = [library for library in libraries.LIBRARIES if library.is_installed]
    traced = [library for library in present if library.traces_itself or any(it.library is library for it in working)]
    for library in present:
        its_own = [it.package for it in wanted if it.library is library]
        if library not in traced:
            report.uninstrumented.append(library.module)
            if not its_own:  # or it has a fault or a warning already
                report.notes.append(f"{library.module} is installed. To record it, {library.advice(traced)}")
        elif library.lacks_client(traced) and its_own in ([], [library.install]):
            report.warnings.append(f"{library.module} is recorded, but {libraries.CLIENT_ADVICE}")


def _setting_values(chosen: settings.Settings) -> Iterator[SettingValue]:
    redactor = Redactor(chosen.redact_keys)
    for row in settings.TABLE.values():
        value = getattr(chosen, row.name)
        if row.name in ("limits", "always_above", "team_budgets"):  # figures, even that of `tokens`
            value = tuple(f"{key}={amount:.15g}" for key, amount in dict(value).items())
        elif isinstance(value, Mapping):
            value = tuple(f"{key}={MASK if row.secret else redactor.member(key, item)}" for key, item in value.items())
        elif row.secret and value:
            value = MASK
        if isinstance(value, tuple):
            value = ",".join(value)
        elif isinstance(value, bool):
            value = str(value).lower()
        if value is not None:
            value = redactor.text(str(value))
        yield SettingValue(row.variable, value, chosen.sources.get(row.name, "default"))
    listed = {row.variable for row in settings.TABLE.values()}
    for name, value in sorted(os.environ.items()):
        if name.startswith("OTEL_") and name not in listed:
            is_secret = "HEADER" in name or name.startswith(settings.PREFIX)  # a misspelt name may hold anything
            yield SettingValue(name, MASK if is_secret else redactor.member(name, value), "environment")


def _setup_faults(chosen: settings.Settings) -> Iterator[str]:
    if settings.sdk_is_disabled():
        yield "OTEL_SDK_DISABLED turns everything off"
    if not chosen.enabled:
        yield "OTEL_AGENT_ENABLED turns this package off"
    if not extras.is_installed("otel"):
        yield extras.advice("running under opentelemetry-instrument", "otel")
    yield from settings.misspelt_variables()


def _add_destinations(report: Report, exporters: Exporters) -> None:
    targets = [found.otlp for found in exporters.destinations.values() if found.otlp is not None]
    with ThreadPoolExecutor() as pool:
        failures = dict(zip((target.signal for target in targets), pool.map(_probe, targets), strict=True))
    for signal, found in exporters.destinations.items():
        for name in found.others if found else ("none",):
            url = None
            if name == "prometheus" and (address := exporters.prometheus_address):
                url = f"http://{address[0]}:{address[1]}/metrics"
            report.destinations.append(Route(signal, name, url=url))
        if (target := found.otlp) is None:
            continue
        failure = failures[signal]
        if failure is None:
            answer = "ok"
        elif isinstance(failure, Unsupported):
            answer = "takes no metrics"
        else:
            answer = str(failure)
        report.destinations.append(Route(signal, "otlp", target.protocol, target.shown, failure is None, answer))
        report.faults += known_mistakes(target)
        if isinstance(failure, Unsupported):
            report.notes.append(str(failure))
        elif failure is not None:
            report.faults.append(f"{signal} do not reach {target.shown}: {failure}")
    if not any(exporters.destinations.values()):
        report.notes.append("no exporter is set, so nothing leaves this machine; see OTEL_EXPORTER_OTLP_ENDPOINT")


def _add_store(report: Report, chosen: settings.Settings, exports: bool) -> None:
    builder = ObserverBuilder(chosen, exports, report.faults.append)
    database = builder.store
    if names_messages(chosen.capture):
        report.warnings += content_switches.obstacles(database is not None or bool(chosen.export_content))
    if database is None:
        report.destinations.append(Route("store", "none"))
    else:
        database.read_only = True  # looking must create nothing
        _add_route(
            report,
            Route("store", "postgresql" if database.is_postgres else "sqlite", url=database.where),
            lambda: database.rows("SELECT 1"),
        )
        database.close()
    if builder.chain is not None:
        with contextlib.closing(chain_at(str(chosen.audit), chosen, read_only=True)) as chain:
            kind = "postgresql" if is_postgres_url(chain.where) else "file"
            _add_route(report, Route("audit", kind, url=chain.where), chain.last)
    if chosen.cortex_url:
        from agent_otel._store.cortex import cortex_client, cortex_url

        route = Route("events", "cortex", url=Redactor().text(chosen.cortex_url))
        _add_route(
            report, route, lambda: cortex_client(chosen, _PROBE_SECONDS).request(cortex_url(chosen, "health"), None)
        )


def _add_route(report: Report, route: Route, probe: Callable[[], object]) -> None:
    report.destinations.append(route)
    try:
        probe()
        route.answers = True
        route.answer = "ok"
    except (EmptyError, NoChainError):
        route.answer = "not yet created"
    except (Failure, StoreError, AuditError) as error:
        route.answers = False
        route.answer = str(error)
        report.faults.append(f"{route.signal}, by {route.exporter}: {error}")


def _probe(target: OtlpTarget) -> Failure | None:
    """Post an empty request, which is valid OTLP and stores nothing. Returns its failure, if any."""
    transport = transport_for(dataclasses.replace(target, timeout_seconds=min(target.timeout_seconds, _PROBE_SECONDS)))
    try:
        transport.post(b"")
    except Failure as failure:
        return failure
    finally:
        transport.close()
    return None


def known_mistakes(target: OtlpTarget) -> Iterator[str]:
    parts = urlsplit(target.url)
    headers = target.headers
    if (target.protocol, parts.port) in ((GRPC, 4318), (HTTP, 4317)):
        other = HTTP if target.protocol == GRPC else GRPC
        yield f"{target.protocol} goes to port {parts.port}, which is for {other}: see OTEL_EXPORTER_OTLP_PROTOCOL"
    if target.protocol == HTTP and parts.path.count("/v1/") > 1:
        yield f"OTEL_EXPORTER_OTLP_ENDPOINT gets /v1/{target.signal} appended, so leave that path out of it"
    is_honeycomb = f".{parts.hostname}".endswith(".honeycomb.io")
    if is_honeycomb and not headers.get("x-honeycomb-team"):
        yield f"Honeycomb needs a key for {target.signal}: set the header x-honeycomb-team"
    if (is_honeycomb or "x-honeycomb-team" in headers) and not headers.get("x-honeycomb-dataset"):
        if target.signal == "metrics":
            yield "Honeycomb needs the header x-honeycomb-dataset for metrics: see OTEL_EXPORTER_OTLP_METRICS_HEADERS"
        elif _CLASSIC_HONEYCOMB_KEY.fullmatch(headers.get("x-honeycomb-team", "")):
            yield f"a classic Honeycomb key needs the header x-honeycomb-dataset for {target.signal}"
