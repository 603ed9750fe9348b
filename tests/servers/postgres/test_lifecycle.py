"""Forks and gevent, with a store in PostgreSQL."""

from processes.lifecycle.test_forks import *
from processes.lifecycle.test_gevent import *
