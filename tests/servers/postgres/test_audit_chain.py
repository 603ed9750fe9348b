"""The audit chain's own tests, on PostgreSQL."""

import psycopg

from agent_otel import audit

from in_process.audit.test_chain import *
from in_process.audit.test_records import *
from support.chains import fill
from volume.test_audit_chain import *


def test_a_renumbered_row_is_named(postgres):
    fill(location := postgres.new_database(), range(3))
    with psycopg.connect(location) as connection:
        connection.execute("UPDATE agent_otel_audit SET sequence = 99 WHERE sequence = 3")
    assert audit.verify(location).bad_record == 3
