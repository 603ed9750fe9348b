"""Reads chained exceptions and a group's members out of a stack trace, for a span that ends when they are gone."""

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


def exception_types(stack_trace: str) -> list[str]:
    """The type of each exception in a chain or a group, the last printed first. Empty for one that stands alone."""
    if "above exception" not in stack_trace and "sub-exception" not in stack_trace:
        return []
    blocks = (part for block in _MEMBER_RULE.split(stack_trace) for part in _CHAINED.split(_MARGIN.sub("", block)))
    return [found[1] for block in blocks if (found := _HEADLINE.search(block))][::-1]


def _headline(block: str) -> tuple[str, str] | None:
    """The type and message of the last exception in a chain."""
    found = _HEADLINE.search(_CHAINED.split(_MARGIN.sub("", block))[-1])
    if found is None:
        return None
    return found[1], (found[2] or "").strip()
