"""Applies the rules for text that is not JSON: shapes, and keys with their values."""

from agent_otel._redaction import shapes
from agent_otel._redaction.assigned_values import Found
from agent_otel._redaction.assignments import Assignments
from agent_otel._redaction.hints import hints_in
from agent_otel._redaction.keys import HINTS, SecretKeys


class TextRules:
    """Tries each rule where its hint is, and masks what they find."""

    def __init__(self, keys: SecretKeys) -> None:
        self._keys = keys
        self._key_hints = {*HINTS, *keys.user_hints}
        self._hints = tuple(self._key_hints | shapes.BY_HINT.keys())

    def mask(self, text: str) -> str:
        pieces: list[str] = []
        copied = 0  # the text before this index is in `pieces`, or masked
        for start, end, mask in sorted(self._secrets_in(text)):
            if start >= copied:
                pieces += (text[copied:start], mask)
            copied = max(copied, end)
        if not pieces:
            return text
        return "".join((*pieces, text[copied:]))

    def _secrets_in(self, text: str) -> list[Found]:
        """They may overlap: a key's bare value can be the first word of a private key."""
        secrets = []
        assignments = Assignments(self._keys, text)
        shape_end = 0
        value_end = 0
        for position, hint in hints_in(text, self._hints):
            if position < shape_end:
                continue
            shape = shapes.BY_HINT.get(hint)
            if shape is not None and (span := shapes.secret_at(text, position, shape)):
                secrets.append(Found(*span, shapes.MASK))
                shape_end = span[1]
            elif hint in self._key_hints and position >= value_end and (found := assignments.secret_at(position)):
                secrets.append(found)
                value_end = found.end
        return secrets
