"""The commands and tools on runs, with a store in PostgreSQL."""

from in_process.cli.test_agent_tools import test_a_long_run_comes_whole_in_bounded_pages_with_its_failure_on_the_first
from in_process.cli.test_compare import test_a_worse_prompt_is_named
from in_process.cli.test_run_commands import (
    test_a_run_is_one_tree_across_services,
    test_missing_content_names_the_setting,
)

__all__ = [
    "test_a_long_run_comes_whole_in_bounded_pages_with_its_failure_on_the_first",
    "test_a_run_is_one_tree_across_services",
    "test_a_worse_prompt_is_named",
    "test_missing_content_names_the_setting",
]
