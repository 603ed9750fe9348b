"""The keys by which the pages offer to sum and compare."""

from collections import Counter

from agent_otel._dashboard.address import Address
from agent_otel._readers.store_access import Choices


def group_keys(menus: Choices) -> dict[str, int]:
    """Each key, with the number of values that its menu has."""
    counts = {
        "model": len(menus.models),
        "team": len(menus.teams),
        "user": len(menus.users),
        "project": len(menus.projects),
        "agent": len(menus.agents),
        "service": len(menus.services),
        "release": len(menus.releases),
        "profile": len(menus.profiles),
    }
    return counts | Counter(f"label:{label.partition('=')[0]}" for label in menus.labels)


def chosen_key(here: Address, keys: dict[str, int], default: str) -> str:
    """Any label will do, since the menus may not have it yet."""
    by = here.get("by") or default
    if by.startswith("label:"):
        return by
    return here.changed(by=by).choice("by", list(keys))


def offered(keys: dict[str, int], chosen: str) -> list[str]:
    """The keys that have any value, and the one that is chosen."""
    return [key for key, count in (keys | {chosen: 1}).items() if count]
