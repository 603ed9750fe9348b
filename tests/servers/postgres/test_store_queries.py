"""The answers from a store in PostgreSQL."""

import pytest

from in_process.pricing.test_unmetered import *
from in_process.store.test_costs import *
from in_process.store.test_erasure import *
from in_process.store.test_migration import *
from in_process.store.test_queries import *
from in_process.store.test_queries import write_story
from in_process.store.test_runs import *
from in_process.store.test_sessions import *
from in_process.store.test_stored_messages import *
from volume.test_store_totals import *


@pytest.fixture(scope="module")
def story_location(postgres, tmp_path_factory):
    return write_story(tmp_path_factory.mktemp("story"), postgres.new_database())
