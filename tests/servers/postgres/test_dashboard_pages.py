"""The dashboard's pages on a store in PostgreSQL."""

import pytest

from in_process.dashboard.test_pages import *
from in_process.dashboard.test_pages import write_story
from in_process.dashboard.test_stores import *
from support.dashboard import browsing
from support.postgres import PASSWORD


@pytest.fixture(scope="module")
def story_location(postgres, tmp_path_factory):
    return write_story(tmp_path_factory.mktemp("story"), postgres.new_database())


@pytest.mark.parametrize("suffix", ["", f"?password={PASSWORD}", f"?pass%77ord={PASSWORD}"])
def test_the_empty_page_names_the_database_without_its_password(location, suffix):
    with browsing(location + suffix) as visit:
        page = visit("/")
    assert location.replace(PASSWORD, "PASSWORD") in page.text("pre")
    assert PASSWORD not in page.response.text
