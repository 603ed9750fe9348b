"""`agent-otel status`."""

import typer

from agent_otel._cli.output import Format, FormatOption, escaped, fail, write, write_json, write_table
from agent_otel._config import extras


def status(format: FormatOption = Format.terminal) -> None:
    """Find out why you see nothing. Shows the settings, tries each destination, and exits with 1 on a fault."""
    if not extras.has_sdk():
        fail(extras.advice("status", "otel"))
    from agent_otel._distro.diagnosis import diagnose

    report = diagnose()
    if format is Format.json:
        write_json(report)
    else:
        write_table(("setting", "value", "from"), ((it.name, it.value, it.source) for it in report.settings), format)
        write()
        routes = ((it.signal, it.exporter, it.protocol, it.url, it.answer) for it in report.destinations)
        write_table(("signal", "exporter", "protocol", "where", "answer"), routes, format)
        write()
        lines = [f"Sampler: {report.sampler}", f"Instrumentors: {', '.join(report.instrumentors) or 'none'}"]
        lines += [f"Note: {note}" for note in report.notes] + [f"Fault: {fault}" for fault in report.faults]
        for line in lines if report.faults else (*lines, "No fault found."):
            write(f"- {escaped(line, format)}" if format is Format.markdown else line)
    raise typer.Exit(1 if report.faults else 0)
