"""Builds the observers that the settings ask for. Each is imported only if it is used."""

import contextlib
import logging
from typing import TYPE_CHECKING

from agent_otel._config import files
from agent_otel._config.settings import OnProblem, Settings
from agent_otel._db.database import Database, StoreError
from agent_otel._delivery.outbox import Outbox
from agent_otel._delivery.queue import Limits
from agent_otel._model.protocols import Observer, Runtime
from agent_otel._runtime import health, log

if TYPE_CHECKING:
    from agent_otel._audit.chain import Chain
    from agent_otel._audit.writer import AuditWriter
    from agent_otel._control.limits import LimitBrake
    from agent_otel._control.observer import AgentsObserver
    from agent_otel._control.store_sync import StoreSync
    from agent_otel._control.team_budgets import TeamBudgets
    from agent_otel._store.observer import Put
    from agent_otel._store.spend import SpendLedger

AUDIT_QUEUE = "audit_records"
_DEFAULT_RETENTION_DAYS = 30
_WRITER_BUSY_SECONDS = 1  # then the queue retries. A fork waits for the writer, so this is short


def store_location(settings: Settings, exports: bool) -> str | None:
    """Where nothing is exported, the user's own file."""
    if settings.store is not None:
        return None if settings.store == "none" else settings.store
    if exports and not settings.control and not settings.team_budgets:
        return None
    return files.default_store()


class ObserverBuilder:
    """Opens nothing as it is made, so that a bad setting is reported before anything has changed."""

    def __init__(self, settings: Settings, exports: bool, on_problem: OnProblem) -> None:
        self._settings = settings
        self._undo = contextlib.ExitStack()
        self.store: Database | None = None
        if (location := store_location(settings, exports)) is not None:
            from agent_otel._db.locations import database_at
            from agent_otel._store.schema import SCHEMA

            try:
                self.store = database_at(location, SCHEMA, settings, busy_seconds=_WRITER_BUSY_SECONDS)
            except StoreError as error:
                on_problem(f"OTEL_AGENT_STORE is not valid: {error}")
        if settings.control and settings.store == "none":
            on_problem("OTEL_AGENT_CONTROL is not valid: it needs a store, and OTEL_AGENT_STORE is none")
        if settings.team_budgets and settings.store == "none":
            on_problem("OTEL_AGENT_TEAM_BUDGETS is not valid: it needs a store, and OTEL_AGENT_STORE is none")
        self._ledger: SpendLedger | None = None
        self._agents: AgentsObserver | None = None
        self.chain: Chain | None = None
        self._audit_writer: AuditWriter | None = None
        self._lacks_key = False
        if settings.audit not in (None, "none"):
            self._prepare_audit(on_problem)

    def _prepare_audit(self, on_problem: OnProblem) -> None:
        from agent_otel._audit import chain, keys, records, writer

        settings = self._settings
        sign = None
        try:
            sign = keys.signer(settings.audit_key) if settings.audit_key else None
        except records.AuditError as error:
            self._lacks_key = True
            on_problem(f"OTEL_AGENT_AUDIT_KEY is not valid: {error}")
        try:
            self.chain = chain.chain_at(str(settings.audit), settings, busy_seconds=_WRITER_BUSY_SECONDS)
            self._audit_writer = writer.AuditWriter(self.chain, sign, settings)
        except records.AuditError as error:
            on_problem(f"OTEL_AGENT_AUDIT is not valid: {error}")

    def observers(self, outbox: Outbox, exports_logs: bool) -> list[Observer]:
        if self._settings.control and self.store is not None:
            from agent_otel._control.observer import AgentsObserver

            self._agents = AgentsObserver(self._settings)
        return [
            *self._audit_observer(outbox),
            *self._log_observer(outbox, exports_logs),
            *self._store_observer(outbox),
            *filter(None, [self._agents]),
        ]

    def undo(self) -> None:
        """Undo what `observers` changed in the process, once their queues have closed."""
        self._undo.close()

    def start_control(self, configured: Runtime) -> "StoreSync | None":
        if self._agents is None or self.store is None:
            return None
        from agent_otel._control.gate import SignalGate
        from agent_otel._control.store_sync import StoreSync

        return StoreSync(self.store, self._settings, self._agents, SignalGate(self._agents, configured))

    def start_team_budgets(self, brake: "LimitBrake") -> "TeamBudgets | None":
        if not self._settings.team_budgets or self.store is None or self._ledger is None:
            return None
        from agent_otel._control.team_budgets import TeamBudgets

        budgets = TeamBudgets(self.store, self._settings, self._ledger)
        budgets.start()
        brake.team_spend = budgets.spend_of
        return budgets

    def _audit_observer(self, outbox: Outbox) -> list[Observer]:
        if self._audit_writer is None:
            return []
        from agent_otel._audit.observer import AuditObserver

        if self._lacks_key:
            log.warn("audit records are not signed, so `agent-otel audit verify --public-key` will refuse a new chain")
        self._undo.callback(health.forget_level, health.AUDIT_HEAD_AGE)
        limits = Limits(100_000, self._settings.queue_max_bytes, 500, 4 * 2**20, 0.05)
        return [AuditObserver(outbox.queue(AUDIT_QUEUE, self._audit_writer, limits), self._settings.audit_mode)]

    def _log_observer(self, outbox: Outbox, exports: bool) -> list[Observer]:
        settings = self._settings
        audit = self._audit_writer
        if settings.log_level is None:
            return []
        from agent_otel._logs.formatter import LOGGER_NAME
        from agent_otel._logs.observer import LogObserver
        from agent_otel._logs.writer import LogWriter, events_logger

        untouched = logging.getLogger(LOGGER_NAME)
        self._undo.callback(untouched.setLevel, untouched.level)
        self._undo.callback(setattr, untouched, "propagate", untouched.propagate)
        logger = events_logger(settings.log_level)
        writer = LogWriter(logger, settings, lambda: audit.head if audit else None, exports)
        queue = outbox.queue("log_lines", writer, Limits(100_000, settings.queue_max_bytes, 500, 2**20, 0.02))
        return [LogObserver(logger, queue.put)]

    def _store_observer(self, outbox: Outbox) -> list[Observer]:
        settings = self._settings
        puts: list[Put] = []
        rows = None
        if self.store is not None:
            from agent_otel._store.spend import SpendLedger
            from agent_otel._store.writer import StoreWriter

            self._ledger = SpendLedger()
            is_default = self.store.where == files.default_store()
            days = (
                _DEFAULT_RETENTION_DAYS
                if settings.store_retention_days is None and is_default
                else settings.store_retention_days
            )
            limits = Limits(100_000, settings.queue_max_bytes, 10_000, 8 * 2**20, 0.25)
            rows = outbox.queue("store_rows", StoreWriter(self.store, settings, days, self._ledger), limits)
            puts.append(rows.put)
        if settings.cortex_url:
            from agent_otel._store.cortex import CortexSender, is_for_cortex

            queue = outbox.queue(
                "cortex_events", CortexSender(settings), Limits(5000, settings.queue_max_bytes, 200, 2**20, 1)
            )
            puts.append(lambda item, size: queue.put(item, size) if is_for_cortex(item) else None)
        if not puts:
            return []
        from agent_otel._store.observer import StoreObserver

        if rows is None:
            return [StoreObserver(puts, settings)]
        return [StoreObserver(puts, settings, self._ledger, rows.share_used)]
