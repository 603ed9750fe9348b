"""A file here imports the tests of another folder, and those that take a `location` run again on PostgreSQL."""

from pathlib import Path

import pytest


@pytest.fixture
def location(postgres):
    return postgres.new_database()


def pytest_collection_modifyitems(items):
    here = Path(__file__).parent
    items[:] = [item for item in items if item.path.parent != here or "postgres" in item.fixturenames]
