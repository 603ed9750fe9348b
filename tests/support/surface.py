"""All that programs may rely on, a line each. `python -m support.surface`, in `tests`, adds what is new to the list."""

import dataclasses
import inspect

import typer

import agent_otel
from agent_otel import audit, sdk, store, testing
from agent_otel._api.handle import Handle
from agent_otel._api.runs import RunStep, RunTrace
from agent_otel._cli.app import app
from agent_otel._config.settings import TABLE
from agent_otel._distro.configure import Telemetry
from agent_otel._distro.in_memory import AgentTelemetry
from agent_otel._metrics import catalog
from agent_otel._model.operation import Operation
from agent_otel._model.usage import Usage
from agent_otel._runtime import health
from agent_otel._store.filters import Filters

from support.processes import ROOT

LIST = ROOT / "tests" / "public_names.txt"
# What calls return. Their members are public; their own names and constructors are not.
RETURNED = {
    "tool()": Handle,
    "configure()": Telemetry,
    "current_run()": RunTrace,
    "current_run().steps[]": RunStep,
    "agent_telemetry": AgentTelemetry,
    **{f"{name}()": type(getattr(agent_otel, name)("name")) for name in ("counter", "histogram", "gauge")},
}
OPERATION_FIELDS = ("kind", "name", "status", "workflow", "agent", "tool", "error_type", "duration_ms", "usage", "cost")


def signature(function):
    found = inspect.signature(function)
    parameters = [it.replace(annotation=it.empty) for it in found.parameters.values() if it.name != "self"]
    return str(found.replace(parameters=parameters, return_annotation=found.empty))


def members(name, kind):
    own = {key for base in kind.__mro__ if base.__module__.startswith("agent_otel") for key in vars(base)}
    own |= {field.name for field in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else set()
    for key in (key for key in own if not key.startswith("_")):
        member = getattr(kind, key, None)
        yield f"{name}.{key}{signature(member) if inspect.isfunction(member) else ''}"


def commands(name, command):
    for parameter in command.params:
        yield f"{name} {' '.join(parameter.opts)}"
    for key, beneath in getattr(command, "commands", {}).items():
        yield from commands(f"{name} {key}", beneath)


def surface():
    for module in (agent_otel, audit, sdk, store, testing):
        for key in module.__all__:
            name, value = f"{module.__name__}.{key}", getattr(module, key)
            is_constructed = inspect.isclass(value) and module is sdk
            yield name + (
                signature(value) if (inspect.isfunction(value) and module is not testing) or is_constructed else ""
            )
            yield from members(name, value) if inspect.isclass(value) else ()
    for name, kind in RETURNED.items():
        yield from members(name, kind)
    yield from (f"agent_telemetry.operations[].{key}" for key in OPERATION_FIELDS if hasattr(Operation, key))
    yield from (f"agent_telemetry.operations[].usage.{key}" for key in Usage._fields)
    yield from (f"store filter {key}" for key in Filters.__annotations__)
    yield from (f"setting {row.name} {row.variable} = {row.default!r}" for row in TABLE.values())
    yield from (f"metric {it.name} {it.type} {','.join(it.labels)}" for it in catalog.METRICS)
    yield from (f"metric {name}" for name in health.COUNTERS | health.GAUGES)
    yield from commands("agent-otel", typer.main.get_command(app))


def listed():
    return set(LIST.read_text().splitlines())


if __name__ == "__main__":
    LIST.write_text("".join(f"{line}\n" for line in sorted(listed() | set(surface()))))
