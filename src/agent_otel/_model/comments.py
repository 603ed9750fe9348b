"""The comment on a score or on feedback. It is a user's text, so each destination redacts it."""

import string

from agent_otel._model import values

_MAX_LENGTH = 4096
_WORD_CHARACTERS = string.ascii_letters + string.digits + string.punctuation


def bounded_comment(given: object) -> str | None:
    """A long one is cut between words, since redaction comes later and might not recognise half of a secret."""
    comment = values.optional_text(given)
    if comment is None or len(comment) <= _MAX_LENGTH:
        return comment
    return comment[: _MAX_LENGTH - len(values.CUT)].rstrip(_WORD_CHARACTERS) + values.CUT
