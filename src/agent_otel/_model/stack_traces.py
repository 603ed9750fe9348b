"""Reads the members of an exception group out of a stack trace, for a span that ends when the group itself is gone."""

import re

_CHAINED = re.compile(r"^(?:During handling of the above exception|The above exception was the direct cause).*$", re.M)
_MEMBER_RULE = re.compile(r"^ +(?:\+-)?\+-{16} (?:\d+|\.\.\.) -{16}$", re.M)
_MARGIN = re.compile(r"^ +[|+](?: |-+$|$)", re.M)
_HEADLINE = re.compile(r"^([^\W\d][\w.<>]*)(?:: (.*)|$)", re.M | re.S)
_GROUP_MESSAGE = re.compile(r"\(\d+ sub-exceptions?\)$", re.M)


def group_members(stack_trace: str, error_type: str | None) -> list[tuple[str, str]]:
    """The type and message of each exception in a group of that type, at any depth. Empty if it cannot be read."""
    if "sub-exception" not in stack_trace:
        return []
    group, *blocks = _MEMBER_RULE.split(_CHAINED.split(stack_trace)[-1])
    headline = _headline(group)
    if headline is None or headline[0].rpartition(".")[2] != error_type:
        return []
    members = []
    for block in blocks:
        if (headline := _headline(block)) is None:  # the trace was cut short, or leaves members out
            return []
        if not _GROUP_MESSAGE.search(headline[1]):
            members.append(headline)
    return members


def _headline(block: str) -> tuple[str, str] | None:
    """The type and message of the last exception in a chain."""
    found = _HEADLINE.search(_CHAINED.split(_MARGIN.sub("", block))[-1])
    if found is None:
        return None
    return found[1], (found[2] or "").strip()
