"""Whether the application has recorded anything lately, so that periodic work can rest while it has not."""

from agent_otel._runtime.threads import is_ours

was_noted = False


def note() -> None:
    """Something is being recorded. What our own threads do, such as a collection, does not count."""
    global was_noted
    if not is_ours():
        was_noted = True


def take() -> bool:
    """Whether anything was noted since the last call."""
    global was_noted
    if not was_noted:
        return False
    was_noted = False
    return True
