"""`agent-otel audit`: commands that verify, read and purge the audit chain."""

import contextlib
import sys
from collections.abc import Iterator, Mapping
from typing import Annotated

import typer

from agent_otel import audit
from agent_otel._cli.options import YesOption
from agent_otel._cli.output import Format, FormatOption, confirm, escaped, fail, report, write, write_json, write_table
from agent_otel._model.values import Json, as_text, cut

ChainArgument = Annotated[str | None, typer.Argument(help="A file or a PostgreSQL URL. By default OTEL_AGENT_AUDIT.")]
_BAR_STEPS = 1000
_VALUE_LENGTH = 100
_HASH_LENGTH = 25
_IN_COLUMNS = ("type", "id", "parent_id", "ts", "name", "agent", "status", "ended_at")


@contextlib.contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except audit.AuditError as error:
        fail(str(error))


def verify(
    chain: ChainArgument = None,
    head: Annotated[str | None, typer.Option(help="A head that was saved earlier.")] = None,
    public_key: Annotated[list[str] | None, typer.Option(help="Each record must be signed; may be repeated.")] = None,
    format: FormatOption = Format.terminal,
) -> None:
    """Check every record. Exits with 1, and names the first bad one, if the chain was changed."""
    bar = typer.progressbar(length=_BAR_STEPS, label="Verifying", file=sys.stderr, hidden=not sys.stderr.isatty())
    with _explained(), bar:
        found = audit.verify(
            chain,
            head=head,
            public_key=public_key or None,
            progress=lambda share: bar.update(int(share * _BAR_STEPS) - bar.pos),
        )
    sentence = f"Record {found.bad_record} is bad: {found.problem}"
    if found.is_valid:
        signed = "signatures not checked"
        if public_key:
            signed = "signatures good"
        counts = f"{found.records:,} records, {found.purged:,} purged, {found.gaps:,} gaps, {signed}"
        sentence = f"Valid: {counts}. Head {found.head}"
    report(found, sentence, format)
    if found.half_written_bytes and format is not Format.json:
        write("The last line is half-written, as a crash leaves it. The next writer removes it, and records that")
    if not found.is_valid:
        raise typer.Exit(1)


def head(chain: ChainArgument = None, format: FormatOption = Format.terminal) -> None:
    """Print the last record's place and hash. Keep them elsewhere, for `verify --head`."""
    with _explained():
        found = audit.head(chain)
    report({"head": found}, found, format)


def show(
    id: Annotated[str, typer.Argument(help="A trace id, a correlation id or a record's id.")],
    chain: ChainArgument = None,
    format: FormatOption = Format.terminal,
) -> None:
    """Replay a run in order."""
    with _explained():
        runs = audit.show(id, chain)
    if not runs:
        fail(f"no record has the id {id!r}")
    if format is Format.json:
        write_json(runs)
        return
    for run in runs:
        heading = f"Run {run.id}, trace {run.trace_id}"
        if run.correlation_id not in (None, run.trace_id):
            heading += f", correlation id {run.correlation_id}"
        if run.purged:
            heading += f"; {run.purged} of its {len(run.sequences)} records purged"
        write(escaped(heading, format))
        write()
        if run.entries:
            write_table(("time", "type", "name", "status", "details"), map(_row, run.entries), format)
            write()


def _row(entry: Mapping[str, Json]) -> tuple[Json, ...]:
    details = []
    for key, value in entry.items():
        if key in _IN_COLUMNS:
            continue
        if not key.endswith("_hash"):
            details.append(f"{key}={cut(as_text(value), _VALUE_LENGTH)}")
        elif key.removesuffix("_hash") not in entry:  # a hash is shown only in place of its value
            details.append(f"{key}={cut(as_text(value), _HASH_LENGTH)}")
    status = entry.get("status") or None
    if status is None and "id" in entry:
        status = "unfinished"
    return entry.get("ts"), entry.get("type"), entry.get("name"), status, " ".join(details)


def keygen(
    path: Annotated[str, typer.Argument(help="Where the private key goes; the public one gets .pub.")] = "audit.key",
    format: FormatOption = Format.terminal,
) -> None:
    """Make a signing key for OTEL_AGENT_AUDIT_KEY."""
    with _explained():
        public = audit.keygen(path)
    keys = {"private_key": public.removesuffix(".pub"), "public_key": public}
    report(keys, f"Set OTEL_AGENT_AUDIT_KEY to {keys['private_key']}, and give {public} to whoever verifies", format)


def purge(
    chain: ChainArgument = None,
    older_than_days: Annotated[float | None, typer.Option(help="Those written longer ago than this.")] = None,
    trace_id: Annotated[str | None, typer.Option(help="Those of one trace.")] = None,
    everything: Annotated[bool, typer.Option("--all", help="Those of every run.")] = False,
    key: Annotated[str | None, typer.Option(help="The private key. By default OTEL_AGENT_AUDIT_KEY.")] = None,
    yes: YesOption = False,
    format: FormatOption = Format.terminal,
) -> None:
    """Drop the bodies of records for good. The purge is recorded, and the chain still verifies."""

    def run(dry_run: bool) -> int:
        return audit.purge(
            chain, key=key, dry_run=dry_run, older_than_days=older_than_days, trace_id=trace_id, all=everything
        )

    with _explained():
        if not yes and (count := run(dry_run=True)):
            confirm(f"Drop the bodies of {count:,} records for good?")
        count = run(dry_run=False)
    report({"purged": count}, f"Purged {count:,} records", format)
