"""Checks, reads and purges an audit chain.

Each `location` is a file or a PostgreSQL URL, by default that of `OTEL_AGENT_AUDIT`.
"""

from agent_otel._audit.commands import head, keygen, purge, show, verify
from agent_otel._audit.records import AuditError
from agent_otel._audit.replay import AuditedRun
from agent_otel._audit.verification import Verification

__all__ = ["AuditError", "AuditedRun", "Verification", "head", "keygen", "purge", "show", "verify"]
