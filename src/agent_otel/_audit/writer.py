"""Appends parts to the chain, and a record of any that were lost."""

import contextlib
import time
from typing import NamedTuple

from agent_otel._audit.bodies import BodyBuilder
from agent_otel._audit.chain import Chain
from agent_otel._audit.gaps import GapNotes
from agent_otel._audit.observer import Part
from agent_otel._audit.records import GAP, AuditError, Draft, Sign, draft
from agent_otel._config.settings import Settings
from agent_otel._delivery.failures import Retry
from agent_otel._delivery.queue import Sender
from agent_otel._runtime import forks, health


class _Gap(NamedTuple):
    """The draft of a gap record, and how many of the losses in it are this process's own."""

    draft: Draft
    own_losses: int


class AuditWriter(Sender[Part]):
    """Appends each batch of parts to the chain, after a gap record if any parts were lost since the last."""

    where = "the audit chain"

    def __init__(self, chain: Chain, sign: Sign | None, settings: Settings) -> None:
        self._chain = chain
        self._sign = sign
        self._bodies = BodyBuilder(settings)
        self.head: str | None = None
        self._reset_after_fork()
        forks.in_child_while_alive(self._reset_after_fork)
        health.watch_level(health.AUDIT_HEAD_AGE, self._head_age)

    def _reset_after_fork(self) -> None:
        self._written_at = time.monotonic()
        self._lost = self._lost_and_recorded = 0
        self._notes = GapNotes(self._chain.where)
        self._gap: _Gap | None = None  # drafted once, so that a retry does not record it twice

    def send(self, batch: list[Part]) -> None:
        for part in batch:
            part.draft = part.draft or self._bodies.draft_of(part)
        if self._gap is None:
            self._draft_gap()
        drafts = [it.draft for it in (self._gap, *batch) if it is not None and it.draft is not None]
        try:
            self.head = str(self._chain.append(drafts, self._sign))
        except AuditError as error:
            health.count(health.AUDIT_WRITES, len(batch), outcome="failed")
            raise Retry(str(error)) from None
        health.count(health.AUDIT_WRITES, len(drafts), outcome="ok")
        self._written_at = time.monotonic()
        if (gap := self._gap) is not None:
            self._gap = None
            self._lost_and_recorded += gap.own_losses
            self._notes.discard_claimed()
        if self._lost > self._lost_and_recorded and batch:  # more were lost while the gap itself waited
            with contextlib.suppress(Retry):  # the batch is written, and must not come again
                self.send([])

    def dropped(self, items: list[Part]) -> None:
        self._lost += len(items)
        health.count(health.AUDIT_WRITES, len(items), outcome="dropped")

    def left_behind(self, count: int) -> None:
        if count:
            health.count(health.AUDIT_WRITES, count, outcome="dropped")
        self._notes.leave(count + self._lost - self._lost_and_recorded)

    def close(self) -> None:
        self._chain.close()

    def _draft_gap(self) -> None:
        own_losses = self._lost - self._lost_and_recorded
        if lost := own_losses + self._notes.claim():
            self._gap = _Gap(draft(GAP, {"reason": "lost", "records": lost}), own_losses)

    def _head_age(self) -> float:
        return time.monotonic() - self._written_at
